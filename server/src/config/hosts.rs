//! The addresses of `--bind`.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Host {
    pub ip: IpAddr,
    /// The server may start without this address, as with `::1` for `localhost` on a machine without IPv6.
    pub is_optional: bool,
}

/// One value of the flag, in which commas or spaces separate the addresses.
#[derive(Clone, Debug)]
pub struct Hosts(Vec<Host>);

impl Hosts {
    pub fn parse(text: &str) -> Result<Hosts, &'static str> {
        const ADVICE: &str =
            "give IP addresses without a port, such as 127.0.0.1,::1, or localhost";
        let mut hosts = Vec::new();
        for word in text.split([',', ' ']).filter(|word| !word.is_empty()) {
            if word == "localhost" {
                hosts.push(Host { ip: Ipv4Addr::LOCALHOST.into(), is_optional: false });
                hosts.push(Host { ip: Ipv6Addr::LOCALHOST.into(), is_optional: true });
            } else {
                let bare = word.strip_prefix('[').and_then(|word| word.strip_suffix(']'));
                let ip = bare.unwrap_or(word).parse().map_err(|_| ADVICE)?;
                hosts.push(Host { ip, is_optional: false });
            }
        }
        if hosts.is_empty() { Err(ADVICE) } else { Ok(Hosts(hosts)) }
    }

    /// Each address once, in order, without those that a wildcard of the same family covers. The
    /// system would refuse to listen on both.
    pub fn merge(values: &[Hosts]) -> Vec<Host> {
        let all = || values.iter().flat_map(|hosts| &hosts.0);
        let mut merged: Vec<Host> = Vec::new();
        for &Host { ip, .. } in all() {
            let is_covered = !ip.is_unspecified()
                && all()
                    .any(|other| other.ip.is_unspecified() && other.ip.is_ipv4() == ip.is_ipv4());
            if !is_covered && merged.iter().all(|earlier| earlier.ip != ip) {
                let is_optional = all().all(|other| other.ip != ip || other.is_optional);
                merged.push(Host { ip, is_optional });
            }
        }
        merged
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_address_is_listened_on_once() {
        for (values, expected) in [
            (&["localhost"][..], "127.0.0.1 ::1?"),
            (&["localhost", "[::1]"], "127.0.0.1 ::1"),
            (&["::1, 127.0.0.2 127.0.0.1,::1"], "::1 127.0.0.2 127.0.0.1"),
            (&["localhost,0.0.0.0"], "::1? 0.0.0.0"),
            (&["0.0.0.0", "::", "::1", "::"], "0.0.0.0 ::"),
        ] {
            let values: Vec<_> = values.iter().map(|text| Hosts::parse(text).unwrap()).collect();
            let show =
                |host: &Host| format!("{}{}", host.ip, if host.is_optional { "?" } else { "" });
            assert_eq!(
                Hosts::merge(&values).iter().map(show).collect::<Vec<_>>().join(" "),
                expected
            );
        }
        for text in ["", ",", "127.0.0.1:1", "[::1]:1", "127.0.0.1,db"] {
            assert!(Hosts::parse(text).is_err(), "{text}");
        }
    }
}
