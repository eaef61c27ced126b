//! `stats --watch`: a row of the server's figures at each interval.

use std::collections::BTreeMap;
use std::io::Write;
use std::time::Instant;

use bytesize::ByteSize;
use skipkv_client::Options;

use crate::args::stats::StatsArgs;
use crate::failure::Failure;
use crate::output::{Output, figures_json};

const HEADINGS: [&str; 8] =
    ["keys", "memory", "clients", "commands/s", "hits", "in/s", "out/s", "cpu"];
const ROWS_PER_HEADING: u64 = 20;

struct Sample {
    taken: Instant,
    figures: BTreeMap<String, String>,
}

impl Sample {
    fn figure(&self, name: &str) -> Option<f64> {
        self.figures.get(name)?.parse().ok()
    }
}

pub async fn run(options: &Options, args: StatsArgs, output: &mut Output) -> Result<(), Failure> {
    let mut client = options.connect().await?;
    let mut previous = None;
    for number in 0..args.count.unwrap_or(u64::MAX) {
        if number > 0 {
            tokio::time::sleep(args.interval).await;
        }
        let sample = Sample { figures: client.stats().await?, taken: Instant::now() };
        if output.json {
            writeln!(output, "{}", figures_json(&sample.figures))?;
        } else {
            if number == 0 || (output.terminal && number % ROWS_PER_HEADING == 0) {
                writeln!(output, "{}", aligned(HEADINGS.map(String::from)))?;
            }
            writeln!(output, "{}", aligned(cells(&sample, previous.as_ref())))?;
        }
        output.flush()?;
        previous = Some(sample);
    }
    Ok(())
}

fn cells(now: &Sample, before: Option<&Sample>) -> [String; 8] {
    let rate = |name| {
        let before = before?;
        let seconds = (now.taken - before.taken).as_secs_f64();
        Some((now.figure(name)? - before.figure(name)?).max(0.0) / seconds)
    };
    let lookups = rate("hits").zip(rate("misses")).filter(|(hits, misses)| hits + misses > 0.0);
    let whole = |figure: f64| format!("{figure:.0}");
    let size = |bytes: f64| ByteSize(bytes as u64).to_string().replace(' ', "");
    let percent = |share: f64| format!("{:.0}%", share * 100.0);
    [
        now.figure("keys").map(whole),
        now.figure("memory_bytes").map(size),
        now.figure("connections").map(whole),
        rate("commands").map(whole),
        lookups.map(|(hits, misses)| percent(hits / (hits + misses))),
        rate("bytes_in").map(size),
        rate("bytes_out").map(size),
        rate("cpu_seconds").map(percent),
    ]
    .map(|cell| cell.unwrap_or_else(|| "-".into()))
}

fn aligned(cells: [String; 8]) -> String {
    const WIDTHS: [usize; 8] = [10, 10, 8, 11, 5, 10, 10, 5];
    let padded = cells.iter().zip(WIDTHS).map(|(cell, width)| format!("{cell:>width$}"));
    padded.collect::<Vec<_>>().join(" ")
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn rates_are_changes_over_the_time_between_samples() {
        let names = ["keys", "commands", "hits", "misses", "bytes_in", "cpu_seconds"];
        let sample = |taken, figures: [u32; 6]| Sample {
            taken,
            figures: names.iter().zip(figures).map(|(&n, f)| (n.into(), f.to_string())).collect(),
        };
        let before = sample(Instant::now(), [5, 100, 10, 10, 0, 1]);
        let now = sample(before.taken + Duration::from_secs(2), [7, 300, 40, 20, 4096, 2]);
        assert_eq!(cells(&now, Some(&before)), ["7", "-", "-", "100", "75%", "2.0KiB", "-", "50%"]);
        assert_eq!(cells(&before, None), ["5", "-", "-", "-", "-", "-", "-", "-"]);
    }
}
