//! The kinds of value that several commands take, and the error for flags that cannot work.

use std::fmt;
use std::time::Duration;

use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use skipkv_collections::{BACKENDS, Backend};

/// The flags ask for something that cannot be done, or name a server that cannot be reached.
#[derive(Debug)]
pub struct UsageError(pub String);

impl fmt::Display for UsageError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for UsageError {}

pub fn backend_parser() -> impl TypedValueParser<Value = &'static Backend> {
    let names =
        BACKENDS.iter().map(|backend| PossibleValue::new(backend.name).help(backend.summary));
    PossibleValuesParser::new(names).try_map(|name| Backend::named(&name).ok_or("no such backend"))
}

/// Seconds, or a number with the unit `ms`, `s`, `m` or `h`.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    const YEAR: f64 = 365.0 * 86_400.0;
    let (number, unit) = [("ms", 0.001), ("s", 1.0), ("m", 60.0), ("h", 3600.0)]
        .into_iter()
        .find_map(|(suffix, unit)| Some((text.strip_suffix(suffix)?, unit)))
        .unwrap_or((text, 1.0));
    match number.parse::<f64>().map(|number| number * unit) {
        Ok(seconds) if (0.001..=YEAR).contains(&seconds) => Ok(Duration::from_secs_f64(seconds)),
        _ => Err("expected a time from 1ms to a year, such as 10, 500ms or 2m".into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_take_units_and_refuse_nonsense() {
        for (text, millis) in [("2", 2000), ("0.5s", 500), ("250ms", 250), ("2m", 120_000)] {
            assert_eq!(parse_duration(text), Ok(Duration::from_millis(millis)));
        }
        for text in ["", "0", "-1", "NaN", "inf", "1e30", "5 days"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }
}
