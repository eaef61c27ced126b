//! `STATS SLOPPY` shows the lag that `--stats-threshold` buys.

use skipkv_testkit::{Connection, start};

/// The shared totals of `hits` and `cmd_get`, and then their exact values.
fn counts(db: &mut Connection) -> [i64; 4] {
    let fields = db.ask("STATS sloppy").texts();
    let sloppy = |name: &str| {
        fields.chunks(2).find(|field| field[0] == name).map_or(0, |field| field[1].parse().unwrap())
    };
    [sloppy("hits"), sloppy("cmd_get"), db.stat("hits"), db.stat("cmd_get")]
}

#[test]
fn a_shared_total_moves_when_a_thread_has_counted_the_threshold() {
    for (threshold, shared_totals) in [("1", [9, 10, 25]), ("10", [0, 10, 20]), ("26", [0, 0, 0])] {
        let server = start(&["--threads", "1", "--stats-threshold", threshold]);
        let (mut db, mut done) = (Connection::to(server.addr()), 0);
        db.check("SET k v => OK");
        for (exact, shared) in [9, 10, 25].into_iter().zip(shared_totals) {
            (done..exact).for_each(|_| db.check("GET k => v"));
            done = exact;
            assert_eq!(counts(&mut db), [shared, shared, exact, exact], "with S = {threshold}");
        }
        db.check("STATS exact => -ERR...\n STATS SLOPPY SLOPPY => -ERR syntax error");
    }
}
