//! Reads the values of flags that are lengths of time.

use std::time::Duration;

/// Units, and the milliseconds in each.
const SHORT_UNITS: [(&str, f64); 3] = [("ms", 1.0), ("s", 1e3), ("", 1e3)];
const LONG_UNITS: [(&str, f64); 3] = [("m", 60e3), ("h", 3600e3), ("d", DAY_MILLIS)];
const DAY_MILLIS: f64 = 86_400e3;

pub fn parse_timeout(text: &str) -> Result<Duration, &'static str> {
    parse_time(text, &SHORT_UNITS, DAY_MILLIS)
        .ok_or("give a time from 1ms to 86400s, such as 5s or 500ms")
}

pub fn parse_age(text: &str) -> Result<Duration, &'static str> {
    parse_time(text, &[SHORT_UNITS, LONG_UNITS].concat(), 3650.0 * DAY_MILLIS)
        .ok_or("give a time from 1ms to 3650d, such as 90s, 30m or 12h")
}

pub fn parse_election_timeout(text: &str) -> Result<Duration, &'static str> {
    let time = parse_time(text, &SHORT_UNITS, 60e3).filter(|time| time.as_millis() >= 100);
    time.ok_or("give a time from 100ms to 60s, such as 2s")
}

fn parse_time(text: &str, units: &[(&str, f64)], most_millis: f64) -> Option<Duration> {
    let millis = units.iter().find_map(|(unit, millis)| {
        text.strip_suffix(unit)?.trim().parse::<f64>().ok().map(|number| number * millis)
    })?;
    (1.0..=most_millis).contains(&millis).then(|| Duration::from_millis(millis.round() as u64))
}
