//! Results on standard output, notes and progress on standard error, and numbers for people.

use std::fmt::Display;
use std::io::{self, ErrorKind, Write};

use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

const BAR_STEPS: u64 = 1000;

/// Prints a result. A reader that has gone away, as `head` does, is no error.
pub fn print(text: impl Display) -> Result<()> {
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        result => result.context("cannot write to standard output"),
    }
}

pub fn note(text: impl Display) {
    // If this write fails, there is nowhere left to report that.
    let _ = writeln!(io::stderr(), "{text}");
}

/// A progress bar, which shows only on a terminal and leaves nothing behind.
pub struct Progress(ProgressBar);

impl Progress {
    pub fn new() -> Progress {
        let style = ProgressStyle::with_template("[{bar:24}] {percent:>3}% {wide_msg}")
            .expect("the template is valid")
            .progress_chars("=> ");
        Progress(
            ProgressBar::new(BAR_STEPS).with_style(style).with_finish(ProgressFinish::AndClear),
        )
    }

    pub fn show(&self, fraction: f64, message: String) {
        self.0.set_position((fraction.clamp(0.0, 1.0) * BAR_STEPS as f64) as u64);
        self.0.set_message(message);
    }

    /// Prints a line that stays, whether or not the output is a terminal.
    pub fn note(&self, text: impl Display) {
        self.0.suspend(|| note(text));
    }
}

/// Text from a server, made safe for a terminal.
pub fn printable(bytes: &[u8]) -> String {
    let escape = |c: char| if c.is_control() { c.escape_default().to_string() } else { c.into() };
    String::from_utf8_lossy(bytes).chars().map(escape).collect()
}

/// `1234567` as `1,234,567`.
pub fn grouped(number: u64) -> String {
    match number {
        0..1000 => number.to_string(),
        _ => format!("{},{:03}", grouped(number / 1000), number % 1000),
    }
}

/// A measurement: whole from 100 up, and with three significant digits below that.
pub fn figure(value: f64) -> String {
    if !value.is_finite() {
        "n/a".into()
    } else if value < 0.0 {
        format!("-{}", figure(-value))
    } else if value >= 99.95 || value == 0.0 {
        grouped(value.round() as u64)
    } else {
        let decimals = (2.0 - value.log10().floor()).min(9.0) as usize;
        format!("{value:.decimals$}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_keep_three_digits() {
        let shown = [0.0, 0.01234, 1.5, 45.67, 1_002_003.4, -2.0, f64::NAN].map(figure);
        assert_eq!(shown, ["0", "0.0123", "1.50", "45.7", "1,002,003", "-2.00", "n/a"]);
    }

    #[test]
    fn control_bytes_never_reach_the_terminal() {
        assert_eq!(printable(b"a 'b'\x1b[2J\n"), "a 'b'\\u{1b}[2J\\n");
    }
}
