//! `loadgen scaling`.

use super::support::{exits, loadgen};

#[test]
fn every_row_has_a_rate_for_each_number_of_threads_and_the_users_data_is_left_alone() {
    let folder = tempfile::tempdir().unwrap();
    let data = folder.path().join("data");
    let mut command = loadgen("scaling --threads 3 --keys 1 --repeat 1 --duration 1ms");
    let said = exits(0, command.env("SKIPKV_DATA_DIR", &data));
    assert!(!data.exists());

    let (_, table) =
        said.stdout.split_once("| Workload | 1 thread | 2 threads | 3 threads |\n").unwrap();
    let mut names = Vec::new();
    for row in table.lines().skip(1) {
        names.extend(row.split('`').nth(1));
        let rate = |cell: &str| cell.split(' ').next().unwrap().replace(',', "").parse::<f64>();
        let rates: Vec<_> = row.split(" | ").skip(1).map(|cell| rate(cell).unwrap()).collect();
        assert!(rates.len() == 3 && rates.iter().all(|&rate| rate > 0.0), "{row}");
    }
    assert_eq!(names, ["get", "set", "mset", "watch", "script", "feed", "log"]);
}
