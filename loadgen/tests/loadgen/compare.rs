//! `loadgen compare`, at a size that only shows that each row works.
#![cfg(target_os = "linux")]

use std::fs;

use tempfile::TempDir;

use super::support::{exits, loadgen};

const SMALL: &str = "--keys 2000 --duration 100ms --repeat 1";

/// The cells of each line below the header.
fn lines(table: &str) -> Vec<Vec<&str>> {
    let lines = table.lines().filter(|line| line.starts_with("| ")).skip(2);
    lines.map(|line| line.split('|').map(str::trim).collect()).collect()
}

/// The number that a cell ends with.
#[track_caller]
fn figure(cell: &str) -> f64 {
    cell.rsplit(' ').next().unwrap().replace(',', "").parse().expect(cell)
}

/// Asserts that a group prints these rows, each with two figures, and leaves no files.
#[track_caller]
fn assert_measures(group: &str, rows: &str) -> String {
    let folder = TempDir::new().unwrap();
    let mut command = loadgen(&format!("compare {group} {SMALL}"));
    let table = exits(0, command.env("TMPDIR", folder.path())).stdout;
    let mut names = Vec::new();
    for cells in lines(&table) {
        assert!(cells[3..5].iter().all(|cell| figure(cell).is_finite()), "{cells:?}");
        names.push(cells[1]);
    }
    names.dedup();
    assert_eq!(names.join(" "), rows);
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);
    table
}

#[test]
#[ignore = "needs redis-server and two cores"]
fn the_core_rows_are_the_default() {
    let rows = "mix-small mix mix-unpipelined range get set bytes-integer bytes-text \
                get-unpipelined";
    assert_measures("", rows);
}

#[test]
#[ignore = "needs redis-server and two cores"]
fn the_session_rows_work() {
    assert_measures("sessions", "set-ex expire bytes-session get-session session-unpipelined");
}

#[test]
#[ignore = "needs redis-server and two cores"]
fn the_counter_and_page_rows_work() {
    let rows = "incr bytes-counter get-page set-page expire-page bytes-page";
    assert!(assert_measures("counters pages", rows).contains("200 pages of 4 KiB"));
}

#[test]
#[ignore = "needs redis-server and two cores"]
fn the_string_rows_work() {
    let rows = "get-url set-url bytes-url get-mixed set-mixed bytes-mixed \
                set-ex-scattered set-px-short getex lock mget load";
    assert_measures("strings", rows);
}

#[test]
#[ignore = "needs redis-server and two cores"]
fn the_script_rows_work() {
    let rows = "script-lock script-lock-unpipelined script-lock-threads \
                script-limiter script-limiter-unpipelined script-limiter-threads \
                script-undeclared script-loops script-tostring script-cjson script-find script-pcall";
    assert_eq!(lines(&assert_measures("scripts", rows)).len(), 14);
}

#[test]
#[ignore = "needs redis-server and two cores"]
fn the_transaction_rows_work() {
    assert_measures("transactions", "mset multi-incr mset-workers mget-workers");
}

#[test]
#[ignore = "needs redis-server and two cores"]
fn each_contention_row_has_three_crowds_and_their_ratio() {
    let table = assert_measures("contention", "hot-key hot-key-burst hot-queue meeting-scripts");
    assert_eq!(
        rivals(&table).iter().map(|[_, rival]| *rival).collect::<Vec<_>>(),
        ["Redis", "Redis", "Redis", "2 clients"].repeat(4)
    );
}

#[test]
#[ignore = "needs redis-server and two cores"]
fn the_pubsub_rows_work() {
    assert_measures("pubsub", "fan-out fan-out-unpipelined");
}

#[test]
#[ignore = "needs redis-server and two cores"]
fn the_feed_rows_work_without_etcd() {
    let table = exits(0, &mut loadgen(&format!("compare feed {SMALL}"))).stdout;
    let lines = lines(&table);
    assert!(lines.iter().all(|cells| figure(cells[3]).is_finite()), "{table}");
    let expected = [
        ["set-followed", "no reader"],
        ["set-blocked", "no reader"],
        ["bytes-reader", ""],
        ["change-latency", ""],
        ["catch-up", ""],
        ["queue", "Redis"],
    ];
    assert_eq!(rivals(&table), expected);
    assert!(table.contains(" 20 blocked readers ") && !table.contains("etcd"), "{table}");
}

#[test]
#[ignore = "needs etcd, redis-server and two cores"]
fn the_feed_rows_work_beside_etcd() {
    let rows = "set-followed set-blocked bytes-reader change-latency catch-up";
    let table = assert_measures(&format!("{rows} --etcd etcd"), rows);
    assert!(table.contains("beside etcd 3."), "{table}");
    let beside_etcd = lines(&table).into_iter().filter(|cells| cells[4].starts_with("etcd "));
    assert_eq!(beside_etcd.map(|cells| cells[1]).collect::<Vec<_>>().join(" "), rows);
}

#[test]
#[ignore = "needs etcd, redis-server and two cores"]
fn the_settings_of_the_users_own_etcd_are_not_passed_on() {
    let folder = TempDir::new().unwrap();
    let mut command = loadgen(&format!("compare catch-up --etcd etcd {SMALL}"));
    exits(0, command.env("ETCD_WAL_DIR", folder.path().join("wal")));
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);
}

#[test]
#[ignore = "needs redis-server and two cores"]
fn a_missing_or_wrong_etcd_is_named() {
    let folder = TempDir::new().unwrap();
    let absent = folder.path().join("absent-etcd");
    exits(1, loadgen("compare feed --etcd").arg(absent)).assert_noted("absent-etcd did not start");
    exits(1, &mut loadgen("compare feed --etcd redis-server")).assert_noted("is not etcd");
}

#[test]
#[ignore = "needs redis-server and two cores"]
fn the_cache_rows_work_against_both_policies() {
    let table = assert_measures("cache", "cache-hits cache-set cache-memory cache-shift");
    let lines = lines(&table);
    assert_eq!(lines.len(), 15);
    for cells in &lines {
        let rivals = [cells[4], cells[6]].concat();
        assert!(rivals.contains("allkeys-lru") && rivals.contains("allkeys-lfu"), "{cells:?}");
    }
    // The Zipf trace has too many keys for every read to hit, and is too skewed for most to miss.
    assert!(lines[0][3..5].iter().all(|cell| (50.0..90.0).contains(&figure(cell))), "{table}");
}

#[test]
#[ignore = "needs redis-server and two cores"]
fn several_peers_are_told_apart_and_each_line_is_against_the_best() {
    let flags = format!("compare get bytes-text {SMALL} --redis redis-server --redis redis-server");
    let table = exits(0, &mut loadgen(&flags)).stdout;
    let heading = table.lines().next().unwrap();
    assert!(heading.contains(" #1 and ") && heading.contains(" #2, on "), "{heading}");
    let [speed, bytes] = [0, 1].map(|at| {
        let cells = &lines(&table)[at];
        let (best, other) = (cells[4], cells[6].split(';').next().unwrap());
        assert_ne!(best.contains("#1"), other.contains("#1"), "{cells:?}");
        figure(best) - figure(other)
    });
    assert!(speed >= 0.0 && bytes <= 0.0, "{table}");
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
    let rows = "threads tenfold churn open-loop open-loop-pipelined \
                threads-counter threads-range tenfold-session";
    assert_measures("scale", rows);
}

#[test]
#[ignore = "needs redis-server and two cores"]
fn the_durable_rows_work() {
    let rows = "everysec everysec-unpipelined always always-unpipelined \
                delprefix-logged flushall-logged restart snapshot";
    assert_measures("durable", rows);
}

/// Each line's row, and whom it is against.
fn rivals(table: &str) -> Vec<[&str; 2]> {
    let rival = |cells: Vec<_>| [cells[1], str::rsplit_once(cells[4], ' ').unwrap_or_default().0];
    lines(table).into_iter().map(rival).collect()
}

#[test]
#[ignore = "needs redis-server and two cores"]
fn the_cluster_rows_work_without_etcd() {
    let flags = format!("compare cluster-set-unpipelined cluster-get failover {SMALL}");
    let table = exits(0, loadgen(&flags).args(["--failovers", "2"])).stdout;
    assert!(lines(&table).iter().all(|cells| figure(cells[3]) > 0.0), "{table}");
    let expected = [
        ["cluster-set-unpipelined", ""],
        ["cluster-get", "one server"],
        ["cluster-get", "one server"],
        ["failover", ""],
        ["failover", ""],
    ];
    assert_eq!(rivals(&table), expected);
    assert!(table.contains("median of 2, s") && !table.contains("etcd"), "{table}");
}

#[test]
#[ignore = "needs etcd, redis-server and two cores"]
fn the_cluster_rows_work_beside_etcd() {
    let rows = "cluster-set-unpipelined failover";
    let table = assert_measures(&format!("{rows} --etcd etcd --failovers 2"), rows);
    assert!(table.contains("wall clock, beside etcd 3."), "{table}");
    assert!(rivals(&table).iter().all(|[_, rival]| *rival == "etcd"), "{table}");
}

#[test]
#[ignore = "needs etcd, redis-server and two cores"]
fn the_distant_rows_work_beside_etcd_and_nothing_takes_under_a_round_trip() {
    let rows = "distant-write distant-read distant-writers distant-catch-up";
    let table = assert_measures(&format!("{rows} --etcd etcd"), rows);
    for (cells, round_trip) in lines(&table).iter().zip([60.0, 60.0, 60.0, 0.06]) {
        assert!(cells[3..5].iter().all(|cell| figure(cell) >= round_trip), "{table}");
    }
    assert_eq!(table.matches(" round trips").count(), 3, "{table}");
}

#[test]
#[ignore = "needs redis-server and two cores"]
fn a_cluster_is_against_redis_with_replicas_exactly_if_that_has_waitaof() {
    let said = exits(0, &mut loadgen(&format!("compare cluster-set {SMALL}")));
    let table = &said.stdout;
    let version = table.split_once(" beside Redis ").unwrap().1.split('.').take(2);
    let is_too_old = version.map(|part| part.parse::<u32>().unwrap()).lt([7, 2]);
    let peer = if is_too_old { "" } else { "Redis" };
    assert_eq!(rivals(table), [["cluster-set", peer], ["cluster-set", "one server"]]);
    assert!(lines(table).iter().all(|cells| figure(cells[3]) > 0.0), "{table}");
    for text in [table, &said.stderr] {
        assert_eq!(text.contains("WAITAOF needs 7.2 or later"), is_too_old, "{text}");
    }
}

#[test]
#[ignore = "needs redis-server and two cores"]
fn the_table_names_the_backend_that_was_chosen() {
    let flags = "compare mix-small --backend lockfree-skiplist --duration 100ms --repeat 1";
    let table = exits(0, &mut loadgen(flags)).stdout;
    assert!(table.contains("`lockfree-skiplist`") && table.contains("| mix-small |"), "{table}");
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
