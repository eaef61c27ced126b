//! `export` and `import` on a server with keys in several databases.

use skipkv_testkit::cluster::{Cluster, PASSWORD};

use super::{Cli, command, run};

const FILL: &str =
    "set a zero\nselect 1\nmset a one b one\nselect 15\nset a last pxat 4102444800000\n";
const READ: &str = "mget a b\nselect 1\nmget a b\nselect 15\nget a\npexpiretime a\n";

fn filled() -> Cli {
    let cli = Cli::start(&[]);
    cli.run(&[], FILL).ok();
    cli
}

#[test]
fn every_key_goes_back_into_its_database() {
    let from = filled();
    for export in ["export", "export --format csv"] {
        let to = Cli::start(&[]);
        assert_eq!(to.run(&["import"], from.ok(export)).ok(), "imported 4 rows: 4 added\n");
        assert_eq!(to.run(&[], READ).ok(), from.run(&[], READ).ok());
    }
    assert_eq!(from.ok("export --prefix b"), "{\"db\":1,\"key\":\"b\",\"value\":\"one\"}\n");
}

#[test]
fn an_export_of_one_database_can_go_into_any() {
    let (from, to) = (filled(), Cli::start(&[]));
    let zero = "{\"key\":\"a\",\"value\":\"zero\"}\n";
    assert_eq!(from.ok("export --db 0"), zero);
    let url = format!("redis://{}/0", from.server.addr());
    assert_eq!(run(&mut command(&url, &["export"]), b"").ok(), zero);
    to.run(&["import", "--db", "7"], from.ok("export --db 1 --format csv")).ok();
    to.run(&["import"], zero).ok();
    assert_eq!(to.ok("-n 7 mget a b") + &to.ok("get a"), "one\none\nzero\n");
}

#[test]
fn databases_are_never_merged() {
    let (file, to) = (filled().ok("export"), Cli::start(&[]));
    to.run(&["import", "--db", "3"], &file).fails(1, "--from-db").fails(1, "Nothing was imported");
    assert_eq!(
        to.run(&["import", "--from-db", "1", "--db", "3"], &file).ok(),
        "imported 2 rows: 2 added\nleft out 2 keys of other databases\n"
    );
    to.run(&["import", "--from-db", "15"], &file).ok();
    assert_eq!(to.ok("-n 3 get a") + &to.ok("-n 15 get a") + &to.ok("dbsize"), "one\nlast\n0\n");
}

#[test]
fn a_database_that_the_target_lacks_stops_the_import() {
    let (from, to) = (filled(), Cli::start(&["--databases", "2"]));
    to.import(&format!("redis://{}", from.server.addr()), "").fails(2, "--databases");
    assert_eq!(to.ok("dbsize"), "0\n");
    to.run(&["import"], from.ok("export")).fails(1, "line 4: the server refuses database 15");
    assert_eq!(to.ok("get a") + &to.ok("-n 1 get a"), "zero\none\n");
}

#[test]
fn a_running_server_is_copied_whole_unless_a_database_is_named() {
    let (from, to) = (filled(), Cli::start(&[]));
    let url = format!("redis://{}", from.server.addr());
    to.import(&url, "--db 3").fails(2, "2 keys in database 1, 1 key in database 15");
    assert_eq!(to.import(&url, "").ok(), "imported 4 keys: 4 added\n");
    assert_eq!(to.ok("export"), from.ok("export"));
}

#[test]
fn every_database_passes_through_a_follower() {
    let (from, cluster) = (filled(), Cluster::embedded_with_password());
    let at_follower = |args: &[&str], input: &str| {
        let mut command = command(&cluster.follower_addr(), args);
        run(command.env("SKIPKV_PASSWORD", PASSWORD), input.as_bytes()).ok()
    };
    let file = from.ok("export");
    at_follower(&["import"], &file);
    assert_eq!(at_follower(&["export"], ""), file);
    at_follower(&["flushall"], "");
    at_follower(&["import", "--from", &format!("redis://{}", from.server.addr())], "");
    assert_eq!(at_follower(&["export"], ""), file);
}
