//! The groups of rows, and choosing among them by name.

mod cluster;
mod demanding;
mod everyday;
mod features;
mod row;

use clap::builder::{PossibleValue, PossibleValuesParser};

pub use row::Row;

/// Rows that share a data set stand together, so that it is loaded once.
const GROUPS: &[(&str, &[Row])] = &[
    ("core", everyday::CORE),
    ("sessions", everyday::SESSIONS),
    ("counters", everyday::COUNTERS),
    ("pages", everyday::PAGES),
    ("strings", everyday::STRINGS),
    ("transactions", features::TRANSACTIONS),
    ("scripts", features::SCRIPTS),
    ("contention", features::CONTENTION),
    ("pubsub", features::PUBSUB),
    ("feed", features::FEED),
    ("cache", demanding::CACHE),
    ("keyspace", demanding::KEYSPACE),
    ("cliffs", demanding::CLIFFS),
    ("scale", demanding::SCALE),
    ("durable", demanding::DURABLE),
    ("cluster", cluster::CLUSTER),
];

/// Each row with the name of its group.
fn rows() -> impl Iterator<Item = (&'static str, &'static Row)> {
    GROUPS.iter().flat_map(|&(group, rows)| rows.iter().map(move |row| (group, row)))
}

fn names() -> impl Iterator<Item = PossibleValue> {
    let groups = GROUPS.iter().map(|&(group, rows)| {
        (group, format!("From {} to {}", rows[0].name, rows[rows.len() - 1].name))
    });
    let rows = rows().map(|(_, row)| (row.name, row.about.into()));
    let all = [("all", "Every row".into())].into_iter().chain(groups).chain(rows);
    all.map(|(name, about)| PossibleValue::new(name).help(about))
}

pub fn name_parser() -> PossibleValuesParser {
    PossibleValuesParser::new(names())
}

/// The rows that any of the names stands for, each once and in the table's order.
pub fn select(names: &[String]) -> Vec<&'static Row> {
    let wanted = |group, row| names.iter().any(|name| ["all", group, row].contains(&&**name));
    rows().filter(|(group, row)| wanted(*group, row.name)).map(|(_, row)| row).collect()
}

pub fn is_of_cluster(row: &Row) -> bool {
    cluster::CLUSTER.iter().any(|other| other.name == row.name)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn no_two_rows_or_groups_share_a_name() {
        let distinct: BTreeSet<_> = names().map(|name| name.get_name().to_owned()).collect();
        assert_eq!(distinct.len(), names().count());
    }

    #[test]
    fn rows_run_once_and_in_order() {
        let rows = select(&["incr", "set", "counters", "mix", "set"].map(String::from));
        let names: Vec<_> = rows.iter().map(|row| row.name).collect();
        assert_eq!(names, ["mix", "set", "incr", "bytes-counter"]);
    }
}
