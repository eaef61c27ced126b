//! The text of a cell or a JSON field to an expiry time.

use jiff::Timestamp;

use super::fault::{Parsed, excerpt, shell_word};

/// An expiry time in milliseconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Expiry {
    /// A Unix time.
    At(i64),
    /// A time to live, which counts from when the server takes the key.
    After(i64),
}

/// What a column of expiry times holds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ExpiryKind {
    Ttl,
    Moment,
}

/// What 0 means: "never" to memcached, and "now" to Redis.
#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Zero {
    Never,
    Expired,
}

const SECOND: f64 = 1000.0;
/// As a Unix time in milliseconds this is in 2001, and as a time to live it is 31 years.
const FIRST_LIKELY_MOMENT_MS: f64 = 1e12;

/// How a column's name can spell a unit, and that unit in milliseconds.
const UNITS: [(&str, f64); 7] = [
    ("ns nsec nanos nanosecond nanoseconds", 1e-6),
    ("us µs usec micros microsecond microseconds", 1e-3),
    ("ms msec msecs milli millis millisec millisecs millisecond milliseconds pttl", 1.0),
    ("min mins minute minutes", 60.0 * SECOND),
    ("h hr hrs hour hours", 3600.0 * SECOND),
    ("d day days", 86400.0 * SECOND),
    ("w wk wks week weeks", 7.0 * 86400.0 * SECOND),
];
const UNCLEAR_UNITS: &str = "m mo month months y yr yrs year years";

/// Reads one column or field.
#[derive(Clone, Copy)]
pub struct ExpiryParser {
    kind: ExpiryKind,
    /// In milliseconds, if the column's name says it.
    unit: Option<f64>,
    has_unclear_unit: bool,
    zero: Option<Zero>,
}

impl ExpiryParser {
    /// `name` is empty if the column has none.
    pub fn new(kind: ExpiryKind, name: &str, zero: Option<Zero>) -> Self {
        let mut words = words(name);
        // The `min` in a name such as `min_ttl` does not mean minutes.
        if words.len() > 1 && words[0] == "min" {
            words.remove(0);
        }
        let words = || words.iter().map(|word| word.trim_start_matches("ttl"));
        let unit = words().find_map(|word| {
            UNITS.iter().find(|(names, _)| names.split(' ').any(|name| name == word))
        });
        let has_unclear_unit =
            words().any(|word| UNCLEAR_UNITS.split(' ').any(|name| name == word));
        Self { kind, unit: unit.map(|&(_, millis)| millis), has_unclear_unit, zero }
    }

    pub fn parse(self, text: &str) -> Parsed<Option<Expiry>> {
        let text = text.trim_ascii();
        if matches!(text, "" | "-1" | "-1.0" | "null" | "NULL") {
            return Ok(None);
        }
        // A spreadsheet that writes an exponent has dropped digits.
        let is_plain = text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
        let number = text.parse::<f64>().ok().filter(|_| is_plain);
        let refuse = |cause: &str| Err(format!("{} {cause}", excerpt(text)));
        let may_be_thousands = text.split_once('.').is_some_and(|(whole, part)| {
            (1..=3).contains(&whole.len()) && whole != "0" && part.len() == 3
        });
        match (number, self.kind) {
            (Some(0.0), _) => match self.zero {
                Some(Zero::Never) => Ok(None),
                Some(Zero::Expired) => Ok(Some(Expiry::At(1))),
                None => refuse(
                    "may mean that the key never expires, or that it has expired; give \
                     --zero-means never or --zero-means expired",
                ),
            },
            (Some(_), _) if may_be_thousands => {
                refuse("may have a decimal point or a thousands separator; write it without")
            }
            (Some(_), ExpiryKind::Ttl) if self.has_unclear_unit => refuse(
                "is in a unit of no fixed length, to judge by its column's name; convert the column \
                 to one such as ttl_days",
            ),
            (Some(number), ExpiryKind::Ttl) => match number * self.unit.unwrap_or(SECOND) {
                FIRST_LIKELY_MOMENT_MS.. => refuse(
                    "is over 31 years to live; if it is a time since 1970, give --expires-column",
                ),
                ms => Ok(Some(Expiry::After((ms.round() as i64).max(1)))),
            },
            (None, ExpiryKind::Ttl) => refuse(
                "is not a time to live; write a number of seconds, or -1 or nothing for a key that \
                 never expires, or give --expires-column for dates",
            ),
            (Some(number), ExpiryKind::Moment) => {
                let likely_unit = if number < 1e11 { SECOND } else { 1.0 };
                match number * self.unit.unwrap_or(likely_unit) {
                    ms @ FIRST_LIKELY_MOMENT_MS..1e15 => Ok(Some(Expiry::At(ms.round() as i64))),
                    _ => refuse(
                        "is not a likely time in seconds or milliseconds since 1970; if it is a \
                         time to live, give --ttl-column",
                    ),
                }
            }
            (None, ExpiryKind::Moment) => match text.parse::<Timestamp>() {
                Ok(moment) => Ok(Some(Expiry::At(moment.as_millisecond().max(1)))),
                Err(_) => refuse(
                    "is not an expiry time; write seconds or milliseconds since 1970, or a time \
                     with its zone, such as 2030-01-31T12:00:00Z",
                ),
            },
        }
    }
}

/// The flag that keeps a column of this name, if the name suggests expiry times.
pub fn flag_for(name: &str) -> Option<String> {
    let words = words(name);
    let has = |wanted: &str| words.iter().any(|word| word.starts_with(wanted));
    let flag = match has("ttl") || has("pttl") || (has("expir") && words.contains(&"in".into())) {
        true => "--ttl-column",
        false if has("expir") => "--expires-column",
        false => return None,
    };
    Some(format!("{flag} {}", shell_word(name, "COLUMN")))
}

/// The words of a name such as `ttl_ms`, `TTL (ms)` or `ttlMs`, in lower case.
fn words(name: &str) -> Vec<String> {
    let mut spaced = String::new();
    for c in name.chars() {
        if c.is_uppercase() && spaced.ends_with(char::is_lowercase) {
            spaced.push(' ');
        }
        spaced.push(if c.is_alphabetic() { c } else { ' ' });
    }
    spaced.split_whitespace().map(str::to_lowercase).collect()
}
