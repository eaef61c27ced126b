//! The flags of `stats`.

use std::time::Duration;

use super::seconds::parse_seconds;

#[derive(clap::Args)]
#[group(skip)]
pub struct StatsArgs {
    /// Read the sloppy counters' shared totals, which lag by up to the server's --stats-threshold
    #[arg(value_name = "SLOPPY", value_parser = ["sloppy"], ignore_case = true)]
    #[arg(hide_possible_values = true, conflicts_with = "watch")]
    pub sloppy: Option<String>,

    /// Print a row of figures and rates at each interval, until interrupted
    #[arg(long)]
    pub watch: bool,

    /// The time between rows
    #[arg(long, requires = "watch", value_name = "SECONDS", default_value = "1")]
    #[arg(value_parser = parse_seconds)]
    pub interval: Duration,

    /// Stop after this many rows
    #[arg(long, requires = "watch", value_name = "N")]
    pub count: Option<u64>,
}

impl StatsArgs {
    pub fn every(interval: Option<Duration>, count: Option<u64>) -> Self {
        let interval = interval.unwrap_or(Duration::from_secs(1));
        Self { sloppy: None, watch: true, interval, count }
    }
}
