//! `redis://` URLs.
//!
//! No message here quotes any part of the URL, since a mistyped one can have its password anywhere.
//! A general URL parser would end the password at a `/`, `?` or `#` that was left unescaped, and
//! take its start for the host.

#![allow(missing_docs, reason = "public only through the hidden `flags` module")]

use percent_encoding::percent_decode_str;

use crate::Options;

pub const URL_FORM: &str =
    "write it as redis://[USER:PASSWORD@]HOST[:PORT][/DB], or rediss:// for TLS";

#[derive(Default)]
#[cfg_attr(test, derive(Debug, PartialEq))]
pub struct Url {
    pub tls: bool,
    pub user: Vec<u8>,
    pub password: Option<Vec<u8>>,
    pub addr: String,
    pub db: u32,
}

impl Url {
    /// All but TLS. The caller chooses between the URL's password and one given in another way.
    pub fn options(self, password: Option<Vec<u8>>) -> Options {
        let user = Some(self.user).filter(|user| !user.is_empty());
        // As in redis-cli, a word alone before the `@` is the password if there is no other.
        let (user, password) = if password.is_some() { (user, password) } else { (None, user) };
        Options { user, password, database: self.db, ..Options::new(self.addr) }
    }
}

/// An error completes a sentence that starts "the URL".
pub fn parse_url(url: &str) -> Result<Url, &'static str> {
    let (scheme, rest) = url.trim().split_once("://").ok_or("has no scheme")?;
    let tls = match &*scheme.to_ascii_lowercase() {
        "redis" | "valkey" => false,
        "rediss" | "valkeys" => true,
        _ => return Err("has an unknown scheme"),
    };
    let (credentials, place) = rest.rsplit_once('@').unwrap_or(("", rest));
    let (user, password) = match credentials.split_once(':') {
        Some(("", "")) => ("", None),
        Some((user, password)) => (user, Some(password)),
        None => (credentials, None),
    };
    if place.contains(['?', '#']) {
        return Err("has a query or a fragment");
    }
    if place.contains("://") {
        return Err("is several URLs, where one can have several hosts with commas between them");
    }
    let (servers, db) = place.split_once('/').unwrap_or((place, ""));
    let db =
        if db.is_empty() { 0 } else { db.parse().or(Err("has a database that is no number"))? };
    let addr = servers.split(',').map(with_port).collect::<Result<Vec<_>, _>>()?.join(",");
    let decode = |text| percent_decode_str(text).collect();
    Ok(Url { tls, user: decode(user), password: password.map(decode), addr, db })
}

fn with_port(server: &str) -> Result<String, &'static str> {
    let (host, port) = match server.rsplit_once(':') {
        Some((host, port)) if !server.ends_with(']') => {
            (host, port.parse::<u16>().or(Err("has a port that is no number up to 65535"))?)
        }
        _ => (server, 6379),
    };
    if host.is_empty() || (host.contains(':') && !(host.starts_with('[') && host.ends_with(']'))) {
        return Err("has no host, or an IPv6 address without its brackets");
    }
    Ok(format!("{host}:{port}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_part_is_found_and_decoded() {
        let url = |tls, user: &str, password: Option<&[u8]>, addr: &str, db| {
            Ok(Url {
                tls,
                user: user.into(),
                password: password.map(Vec::from),
                addr: addr.into(),
                db,
            })
        };
        assert_eq!(parse_url("redis://h"), url(false, "", None, "h:6379", 0));
        assert_eq!(parse_url("REDISS://:@[::1]/"), url(true, "", None, "[::1]:6379", 0));
        assert_eq!(parse_url("redis://a,[::1]:7/2"), url(false, "", None, "a:6379,[::1]:7", 2));
        assert_eq!(parse_url("valkey://me@[::1]:7/15"), url(false, "me", None, "[::1]:7", 15));
        assert_eq!(
            parse_url("redis://a%3Ab:%40%ff+@h:1"),
            url(false, "a:b", Some(b"@\xff+"), "h:1", 0)
        );
        assert_eq!(
            parse_url("redis://:p/a?s#s:@%@h/2"),
            url(false, "", Some(b"p/a?s#s:@%"), "h:6379", 2)
        );
    }

    #[test]
    fn what_is_wrong_is_named() {
        for (url, cause) in [
            ("h:6379", "no scheme"),
            ("http://h", "unknown scheme"),
            ("redis://", "no host"),
            ("redis://a,", "no host"),
            ("redis://a,redis://b", "several URLs"),
            ("redis://::1", "brackets"),
            ("redis://user:secret", "port"),
            ("redis://h:65536", "port"),
            ("redis://h/-1", "database"),
            ("redis://h/0?ssl=true", "query"),
        ] {
            assert!(parse_url(url).unwrap_err().contains(cause), "{url}");
        }
    }
}
