//! `loadgen compare`, at a size that only shows that each row works.
#![cfg(target_os = "linux")]

use std::fs;

use tempfile::TempDir;

use crate::support::{exits, loadgen};

/// Asserts that a group prints these rows, each with two figures, and leaves no files.
#[track_caller]
fn assert_measures(group: &str, rows: &str) {
    let folder = TempDir::new().unwrap();
    let mut command = loadgen(&format!("compare {group} --keys 2000 --duration 100ms --repeat 1"));
    let table = exits(0, command.env("TMPDIR", folder.path())).stdout;
    let mut names = Vec::new();
    for line in table.lines().filter(|line| line.starts_with("| ")).skip(2) {
        let cells: Vec<_> = line.split('|').map(str::trim).collect();
        for cell in &cells[3..5] {
            let figure = cell.rsplit(' ').next().unwrap().replace(',', "");
            assert!(figure.parse::<f64>().is_ok(), "{line}");
        }
        assert_eq!(cells[6], "", "the targets are for the full size: {line}");
        names.push(cells[1]);
    }
    names.dedup();
    assert_eq!(names.join(" "), rows);
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);
}

#[test]
#[ignore = "needs redis-server and two cores"]
fn the_core_rows_are_the_default() {
    assert_measures("", "mix-small mix mix-unpipelined range get set bytes-integer bytes-text");
}

#[test]
#[ignore = "needs redis-server and two cores"]
fn the_session_rows_work() {
    assert_measures("sessions", "set-ex expire bytes-session");
}

#[test]
#[ignore = "needs redis-server and two cores"]
fn the_keyspace_rows_work() {
    assert_measures("keyspace", "transaction keys scan delprefix flushall expiry");
}

#[test]
#[ignore = "needs redis-server and two cores"]
fn the_cliff_rows_work() {
    assert_measures("cliffs", "append setrange watch transaction-range");
}

#[test]
#[ignore = "needs redis-server and two cores"]
fn the_scale_rows_work() {
    assert_measures("scale", "threads tenfold churn open-loop open-loop-pipelined");
}

#[test]
#[ignore = "needs redis-server and two cores"]
fn the_durable_rows_work() {
    let rows = "everysec everysec-unpipelined always always-unpipelined \
                delprefix-logged flushall-logged restart snapshot";
    assert_measures("durable", rows);
}

#[test]
#[ignore = "needs redis-server and two cores"]
fn the_lock_free_skip_list_has_targets_of_its_own() {
    let flags = "compare mix-small --backend lockfree-skiplist --duration 100ms --repeat 1";
    let table = exits(0, &mut loadgen(flags)).stdout;
    assert!(table.contains("`lockfree-skiplist`") && table.contains("ratio ≥ 2 "), "{table}");
}

#[test]
#[ignore = "needs two cores"]
fn the_peer_is_the_program_that_the_flag_names() {
    let folder = TempDir::new().unwrap();
    let peer = folder.path().join("absent-server");
    exits(1, loadgen("compare --redis").arg(peer)).assert_noted("absent-server did not start");
}

#[test]
#[ignore = "needs two cores"]
fn a_missing_redis_is_named() {
    let folder = TempDir::new().unwrap();
    exits(1, loadgen("compare").env("PATH", folder.path())).assert_noted("is it installed?");
}
