//! Settings and commands that cannot be honoured are refused, or at least logged.

use rustix::process::Signal;
use skipkv_testkit::{Connection, Folder, Process};

#[test]
fn a_mistyped_variable_stops_the_start_and_its_value_is_not_shown() {
    let variables = [("SKIPKV_DATADIR", "data"), ("SKIPKV_REQUIREPASS", "sesame")];
    let output = Process::command().args(["--port", "0"]).envs(variables).output().unwrap();
    assert_eq!(output.status.code(), Some(2));
    assert_eq!(
        String::from_utf8(output.stderr).unwrap(),
        "error: skipkv has no variable SKIPKV_DATADIR: use SKIPKV_DATA_DIR; \
         skipkv has no variable SKIPKV_REQUIREPASS: use SKIPKV_PASSWORD\n"
    );
}

#[test]
fn the_variables_of_kubernetes_and_of_the_clients_pass() {
    let process = Process::spawn(Process::command().args(["--port", "0"]).envs([
        ("SKIPKV_PORT", "tcp://10.0.0.1:7379"),
        ("SKIPKV_PORT_7379_TCP_ADDR", "10.0.0.1"),
        ("SKIPKV_SERVICE_HOST", "10.0.0.1"),
        ("SKIPKV_METRICS_PORT", "tcp://10.0.0.2:9379"),
        ("SKIPKV_ADDR", "db:7379"),
        ("SKIPKV_HISTORY", ""),
    ]));
    Connection::to(process.addr).check("PING => PONG");
}

#[test]
fn a_server_with_no_data_directory_says_so_and_does_not_pretend_to_save() {
    let process = Process::start(&[]);
    assert!(process.first_logs.lines().next().unwrap().contains("in memory only"));
    Connection::to(process.addr).check(
        "SHUTDOWN SAVE => -ERR this server keeps its data in memory only...
         SHUTDOWN SAVE NOSAVE => -ERR syntax error
         PING => PONG",
    );

    let folder = Folder::new();
    let (process, mut db) = folder.spawn(&[]);
    assert!(!process.first_logs.contains("in memory only"));
    db.check("SET a 1 => OK");
    db.send_all(["SHUTDOWN SAVE"]).unwrap();
    assert!(process.wait().0.success());
    folder.serve(&[]).1.check("GET a => 1");
}

#[test]
fn the_first_use_of_each_unknown_command_is_logged_up_to_a_bound() {
    let mut command = Process::command();
    let process = Process::spawn(command.args(["--port", "0"]).env("SKIPKV_PASSWORD", "sesame"));
    let mut db = Connection::to(process.addr);
    db.ask_all(["STRANGER", "AUTH sesame", "hset h f v", "HSET h f v", "CLIENT TRACKING on"]);
    db.ask_all(["sesame", "hunter2!", r#""a\x1b[2J""#, r#"EVAL "redis.pcall('lpush', 'l', 1)" 0"#]);
    let letter = |n: u32| char::from(b'a' + (n % 26) as u8);
    db.ask_all((0..676).map(|n| format!("x{}{}", letter(n / 26), letter(n))));
    process.signal(Signal::TERM);
    let logs = process.wait().1;
    for name in ["HSET", "CLIENT TRACKING", "LPUSH", "(not a name)"] {
        assert_eq!(logs.matches(&format!("the unknown command {name},")).count(), 1, "{name}");
    }
    assert_eq!(logs.matches("the unknown command").count(), 256);
    let logs = logs.to_lowercase();
    assert!(["stranger", "sesame", "hunter", "\x1b"].iter().all(|word| !logs.contains(word)));
}
