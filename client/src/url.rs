//! `redis://` URLs.
//!
//! No message here quotes any part of the URL, since a mistyped one can have its password anywhere.

#![allow(missing_docs, reason = "public only through the hidden `flags` module")]

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};
use url::ParseError;

use crate::Options;

pub const URL_FORM: &str =
    "write it as redis://[USER:PASSWORD@]HOST[:PORT][/DB], or rediss:// for TLS";

const DEFAULT_PORT: u16 = 6379;
/// People paste passwords unescaped. The parser would end one at these characters, or drop them.
const UNSAFE_IN_LOGIN: &AsciiSet = &CONTROLS.add(b'/').add(b'?').add(b'#');

#[derive(Default)]
#[cfg_attr(test, derive(Debug, PartialEq))]
pub struct Url {
    pub tls: bool,
    pub user: Vec<u8>,
    pub password: Option<Vec<u8>>,
    pub addr: String,
    pub db: Option<u32>,
}

impl Url {
    /// The options that the URL gives, apart from TLS. The caller chooses between the URL's
    /// password and one given in another way.
    pub fn options(self, password: Option<Vec<u8>>) -> Options {
        let user = Some(self.user).filter(|user| !user.is_empty());
        // As in redis-cli, a word alone before the `@` is the password if there is no other.
        let (user, password) = if password.is_some() { (user, password) } else { (None, user) };
        Options { user, password, database: self.db, ..Options::new(self.addr) }
    }
}

/// An error completes a sentence that starts "the URL".
pub fn parse_url(text: &str) -> Result<Url, &'static str> {
    let (scheme, rest) = text.trim().split_once("://").ok_or("has no scheme")?;
    let is_url = |part: &str| {
        ["redis", "valkey"].iter().any(|name| part.trim().starts_with(name)) && part.contains("://")
    };
    if rest.split(',').skip(1).any(is_url) {
        return Err("is several URLs, where one can have several hosts with commas between them");
    }
    // A standard URL has one host, so each of a cluster's members is parsed as a URL of its own.
    let (login, members) = rest.rsplit_once('@').unwrap_or(("", rest));
    let escaped = utf8_percent_encode(login, UNSAFE_IN_LOGIN);
    let parse = |member: &str| url::Url::parse(&format!("{scheme}://{escaped}@{}", member.trim()));
    let urls = members.split(',').map(parse).collect::<Result<Vec<_>, _>>().map_err(describe)?;
    let (last, earlier) = urls.split_last().ok_or(NO_HOST)?;
    let tls = match last.scheme() {
        "redis" | "valkey" => false,
        "rediss" | "valkeys" => true,
        _ => return Err("has an unknown scheme"),
    };
    if urls.iter().any(|url| url.query().or(url.fragment()).is_some()) {
        return Err("has a query or a fragment");
    }
    if earlier.iter().any(|url| !url.path().is_empty()) {
        return Err("has a database before its last host");
    }
    let db = last.path().strip_prefix('/').filter(|db| !db.is_empty());
    let db = db.map(str::parse).transpose().or(Err("has a database that is no number"))?;
    let addr =
        |url: &url::Url| Some(format!("{}:{}", url.host()?, url.port().unwrap_or(DEFAULT_PORT)));
    let addr = urls.iter().map(addr).collect::<Option<Vec<_>>>().ok_or(NO_HOST)?.join(",");
    // The parser drops the empty password of `user:@`, which would make the user the password.
    let password = last.password().or((login.len() > 1 && login.ends_with(':')).then_some(""));
    let decode = |text| percent_decode_str(text).collect();
    Ok(Url { tls, user: decode(last.username()), password: password.map(decode), addr, db })
}

const NO_HOST: &str = "has no host, or an IPv6 address without its brackets";

fn describe(error: ParseError) -> &'static str {
    match error {
        ParseError::EmptyHost => NO_HOST,
        ParseError::InvalidPort => {
            "has a port that is no number up to 65535, or an IPv6 address without its brackets"
        }
        ParseError::RelativeUrlWithoutBase => "has an unknown scheme",
        _ => "has a host that is neither a name nor an address",
    }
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
        assert_eq!(parse_url("redis://h"), url(false, "", None, "h:6379", None));
        assert_eq!(parse_url("redis://h/0"), url(false, "", None, "h:6379", Some(0)));
        assert_eq!(parse_url("redis://:a://b@h"), url(false, "", Some(b"a://b"), "h:6379", None));
        assert_eq!(parse_url("redis://me:@h"), url(false, "me", Some(b""), "h:6379", None));
        assert_eq!(
            parse_url("redis://:a,b@c:1, d"),
            url(false, "", Some(b"a,b"), "c:1,d:6379", None)
        );
        assert_eq!(parse_url("REDISS://:@[::1]/"), url(true, "", None, "[::1]:6379", None));
        assert_eq!(
            parse_url("redis://a,[::1]:7/2"),
            url(false, "", None, "a:6379,[::1]:7", Some(2))
        );
        assert_eq!(
            parse_url("valkey://me@[::1]:7/15"),
            url(false, "me", None, "[::1]:7", Some(15))
        );
        assert_eq!(
            parse_url("redis://a%3Ab:%40%ff+@h:1"),
            url(false, "a:b", Some(b"@\xff+"), "h:1", None)
        );
        assert_eq!(
            parse_url("redis://:p/a?s#s:@%@h/2"),
            url(false, "", Some(b"p/a?s#s:@%"), "h:6379", Some(2))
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
            ("redis://:pw@a,redis://:pw@b", "several URLs"),
            ("redis://a/1,b", "before its last host"),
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
