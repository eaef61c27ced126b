//! A host and a port.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};
use std::str::FromStr;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Address {
    /// A name, or an IP address without brackets.
    pub host: String,
    pub port: u16,
}

/// A host goes into replies, `INFO` and the log as it is, so it may hold nothing special.
pub fn parse_host(text: &str) -> Result<String, &'static str> {
    let bare = text.strip_prefix('[').and_then(|text| text.strip_suffix(']')).unwrap_or(text);
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b".-_".contains(&byte);
    let is_name = (1..=253).contains(&text.len()) && text.bytes().all(is_plain);
    if is_name || bare.parse::<Ipv6Addr>().is_ok() {
        Ok(bare.to_owned())
    } else {
        Err("give a host name or an IP address, without a port")
    }
}

impl Address {
    /// Any name but `localhost` may lead to another machine.
    pub fn is_loopback(&self) -> bool {
        let ip = self.host.parse::<IpAddr>();
        self.host == "localhost" || ip.is_ok_and(|ip| ip.to_canonical().is_loopback())
    }
}

impl FromStr for Address {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Address, Self::Err> {
        let parse = || {
            let (host, port) = text.rsplit_once(':')?;
            let is_clear = host.starts_with('[') || !host.contains(':');
            let port = port.parse().ok().filter(|&port| port > 0 && is_clear)?;
            Some(Address { host: parse_host(host).ok()?, port })
        };
        parse().ok_or("give an address as HOST:PORT, such as 10.0.0.2:7380 or [::1]:7380")
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Address { host, port } if host.contains(':') => write!(f, "[{host}]:{port}"),
            Address { host, port } => write!(f, "{host}:{port}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_is_a_plain_host_and_a_port() {
        for text in ["db-1.example:7380", "10.0.0.2:1", "[::1]:65535"] {
            assert_eq!(text.parse::<Address>().unwrap().to_string(), text);
        }
        for text in ["", "db", ":1", "db:0", "db:65536", "::1:7380", "a b:1", "a\r\n:1", "[db]:1"] {
            assert!(text.parse::<Address>().is_err(), "{text}");
        }
    }
}
