//! What comes back after a restart, and the flags and commands of persistence.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::thread::sleep;
use std::time::Duration;

use skipkv_collections::BACKENDS;

use super::{Connection, Folder, Process, Reply, assert_says, folder_of_version, run};

/// Every key with its value and expiry time.
fn dump(server: &mut Connection) -> Vec<[Reply; 3]> {
    let keys = server.ask("RANGE - +").items().to_vec();
    let describe = |key: Reply| {
        let Reply::Bulk(name) = key.clone() else { panic!("not a key: {key}") };
        [
            key,
            server.ask_words(&[b"GET", &name[..]]),
            server.ask_words(&[b"PEXPIRETIME", &name[..]]),
        ]
    };
    keys.into_iter().map(describe).collect()
}

#[test]
fn every_write_command_survives_in_the_log_and_in_a_snapshot() {
    const WRITES: &str = r#"SET old 1; FLUSHDB; SET older 1; FLUSHALL; ADD 1; ADD 2 two; ADD 3; REMOVE 3
        SET "" ""; SET "\x00\xff" "\r\n\x00"; SET 007 bond; SET -9223372036854775808 least
        SETNX a 1; SETEX b 9000 2; PSETEX c 9000000 3; GETSET a 4; SET d 5; GETDEL d; GETEX a EX 7000
        MSET e 1 f 2 g 3 h 4 i 5 j 6; MSETNX k 1 l 2; APPEND e more; SETRANGE f 600 far
        INCR g; DECR h; INCRBY i 10; DECRBY j 10; SET g 9 IFEQ 4; DELIFEQ h 3; DEL k; UNLINK l
        RENAME b m; RENAMENX c n; PERSIST n; EXPIRE e 8000; PEXPIRE f 8000000
        EXPIREAT g 9000000000; PEXPIREAT i 9000000000000; SET m kept KEEPTTL; EXPIRE j -1
        MSET p1 1 p2 2 q1 1 q2 2 r1 1 r2 2; DELPREFIX p; DELRANGE q1 (q2; POP r1 r2
        INCRBYFLOAT i 0.25; SETBIT e 3 1; SETBIT bits 99999 1; BITOP XOR mixed bits e; COPY f copied
        SET emptied 1; BITOP OR emptied missing; COPY bits shared; SETBIT shared 5 1
        MULTI; SET t 1; INCR t; RENAME t u; EXEC"#;
    let folder = Folder::new();
    let (process, mut server) = folder.spawn(&[]);
    let replies = server.ask_all(WRITES.split([';', '\n']));
    assert!(!replies.iter().any(|reply| matches!(reply, Reply::Error(_))), "{replies:?}");
    let written = dump(&mut server);
    assert_eq!(written.len(), 20);
    drop(process);

    for source in ["log", "snapshot"] {
        let (_running, mut server) = folder.serve(&[]);
        assert_eq!(dump(&mut server), written, "from the {source}");
        server.check("SAVE => OK");
    }
}

#[test]
fn the_version_1_folder_opens_under_every_backend_and_key_order() {
    let folder = folder_of_version(1);
    for backend in BACKENDS {
        for (order, keys) in [
            ("numeric", "[-7, 9, 100, , 007, binary, later, lease, long]"),
            ("bytes", "[, -7, 007, 100, 9, binary, later, lease, long]"),
        ] {
            let (_running, mut server) =
                folder.serve(&["--backend", backend.name, "--key-order", order]);
            server.check(&format!(
                r#"RANGE - + => {keys}
                   MGET -7 9 100 "" 007 => [minus, nine, , empty, bond]
                   PEXPIRETIME lease => :32503680000000
                   PEXPIRETIME later => :32503680000001
                   TTL 9 => :-1"#
            ));
            assert_eq!(server.ask("GET binary"), Reply::Bulk(b"\x00\xff\r\n".into()));
            assert_eq!(server.ask("GET long"), Reply::Bulk([&[0; 1500][..], b"end"].concat()));
            if backend.linear {
                // The next one then reads what this backend and order wrote.
                server.check("SAVE => OK");
            }
        }
    }
}

#[test]
fn the_version_2_folder_opens_under_every_backend_and_key_order() {
    for (backend, order) in BACKENDS.iter().flat_map(|b| [(b, "numeric"), (b, "bytes")]) {
        let folder = folder_of_version(2);
        let (_running, mut server) =
            folder.serve(&["--backend", backend.name, "--key-order", order]);
        server.check(
            "DBSIZE => :7
             MGET -7 9 30 100 007 => [minus, nil, nil, hundred, bond]
             MGET text lease new => [Saved and logged, held, 1]
             PEXPIRETIME lease => :-1
             PEXPIRETIME text => :32503680000001
             GETRANGE sparse 9000 -1 => end
             SELECT 1 => OK
             RANGE - + WITHVALUES => [moved, here]
             PEXPIRETIME moved => :32503680000000
             SELECT 15 => OK
             RANGE - + => [after]",
        );
    }
    let (code, report) = run(&["check", &folder_of_version(2).path]);
    assert!(code == 0 && report.contains("ok: a server will open"), "{report}");
}

/// Its snapshot remembers the changes of two runs.
#[test]
fn the_cursors_of_a_version_2_folder_are_honoured() {
    let folder = folder_of_version("2-feed");
    let (_running, mut server) = folder.serve(&[]);
    let all = [
        "[:3, set, a, 1, nil]",
        "[:3, set, b, 2, nil]",
        "[:4, patch, a, :1, x]",
        "[:5, del, b]",
        "[:6, ttl, a, :32503680000000]",
    ];
    for (cursor, changes) in [
        ("37a36b1bf1e34d20-0-672a55889b40bdce-2", &all[..]),
        ("37a36b1bf1e34d20-0-7429650e47785012-4", &all[3..]),
    ] {
        let reply = server.ask(&format!("CHANGES - + AFTER {cursor} WITHVALUES"));
        assert_eq!(reply.items()[1].texts(), changes);
    }
}

#[test]
fn too_few_databases_for_the_data_are_refused() {
    let folder = folder_of_version(2);
    let before = folder.files();
    let (code, text) = run(&["--port", "0", "--data-dir", &folder.path, "--databases", "15"]);
    assert_eq!(code, 1);
    assert_says(&text, &["uses database 15", "--databases 16"]);
    assert_eq!(folder.files(), before);
}

#[test]
fn a_range_delete_removes_the_same_keys_under_the_other_order() {
    for (first, second, left) in
        [("numeric", "bytes", "[100, 2, a]"), ("bytes", "numeric", "[2, 9, 100, a]")]
    {
        let folder = Folder::new();
        let range = if first == "numeric" { "9 30" } else { "(2 4" };
        let writes = ["MSET 2 x 9 x 30 x 100 x a x".into(), format!("DELRANGE {range}")];
        folder.serve(&["--key-order", first]).1.ask_all(writes);
        folder.serve(&["--key-order", second]).1.check(&format!("RANGE - + => {left}"));
    }
}

#[test]
fn keys_expire_while_the_server_is_down() {
    let folder = Folder::new();
    let (running, mut server) = folder.serve(&[]);
    server.check("SET saved 1 PX 300 => OK\n SAVE => OK\n SET logged 1 => OK");
    server.ask_all(["PEXPIRE logged 300", "SET reprieved 1 PX 300", "PERSIST reprieved"]);
    drop((server, running));
    sleep(Duration::from_millis(310));
    folder.serve(&[]).1.check("RANGE - + => [reprieved]\n DBSIZE => :1");
}

#[test]
fn a_second_server_is_refused_until_the_first_is_gone() {
    let folder = Folder::new();
    let (first, mut server) = folder.spawn(&[]);
    assert_says(folder.refusal(), &[&folder.path, "in use by another skipkv process"]);
    assert_eq!(run(&["check", &folder.path]).0, 2);
    server.check("SET a 1 => OK");
    drop(first);
    let (second, mut server) = folder.spawn(&[]);
    assert!(!second.first_logs.contains("torn"), "padding is no fault: {}", second.first_logs);
    server.check("GET a => 1");
}

#[test]
fn files_are_private_to_their_owner() {
    let mode = |path| fs::metadata(path).unwrap().permissions().mode() & 0o777;
    let (new, copied) = (Folder::new(), folder_of_version(1));
    new.serve(&[]).1.check("SAVE => OK");
    copied.serve(&[]);
    assert_eq!(mode(new.file(".")), 0o700);
    for (folder, files) in [(new, 2), (copied, 3)] {
        let modes: Vec<_> = folder.files().keys().map(|name| mode(folder.file(name))).collect();
        assert_eq!(modes, vec![0o600; files]);
    }
}

#[test]
fn snapshots_are_asked_for_as_in_redis() {
    let folder = Folder::new();
    let (_running, mut server) = folder.serve(&["--fsync", "never"]);
    let started = server.ask("LASTSAVE").integer();
    server.check(&format!(
        "CONFIG GET appendonly appendfsync dir => [appendonly, yes, appendfsync, no, dir, {}]
         BGSAVE now => -ERR syntax error
         BGSAVE => Background saving started
         SAVE => OK
         MULTI => OK
         SAVE => -ERR Command not allowed inside a transaction
         DISCARD => OK",
        folder.path
    ));
    let replies = server.ask_all(["SET a 1", "SAVE", "INCR a", "SAVE", "GET a"]);
    assert_eq!(Reply::Array(replies).to_string(), "[OK, OK, :2, OK, 2]");
    assert!(server.ask("LASTSAVE").integer() >= started && started > 1_700_000_000);
    let info = server.ask("INFO persistence").to_string();
    assert_says(&info, &["aof_enabled:1", "rdb_bgsave_in_progress:0", "rdb_last_bgsave_status:ok"]);
    assert_eq!(folder.files().len(), 2);
}

#[test]
fn without_a_folder_the_commands_and_fsync_say_what_is_missing() {
    let server = skipkv_testkit::start(&[]);
    for command in ["SAVE", "BGSAVE", "LASTSAVE"] {
        let reply = Connection::to(server.addr()).ask(command).to_string();
        assert_says(&reply, &["-ERR", "--data-dir"]);
    }
    let (code, text) = run(&["--port", "0", "--fsync", "always"]);
    assert_eq!(code, 2);
    assert_says(&text, &["--data-dir"]);
}

#[test]
fn the_flags_are_variables_too() {
    let folder = Folder::new();
    let variables = [("SKIPKV_DATA_DIR", &*folder.path), ("SKIPKV_FSYNC", "everysec")];
    let process = Process::spawn(Process::command().args(["--port", "0"]).envs(variables));
    Connection::to(process.addr).check("CONFIG GET appendfsync => [appendfsync, everysec]");
    assert_eq!(folder.files().len(), 1);
}

#[test]
fn a_file_in_place_of_the_folder_is_named() {
    let folder = Folder::new();
    fs::write(&folder.path, "notes").unwrap();
    assert_says(folder.refusal(), &[&folder.path, "Not a directory"]);
    assert_eq!(fs::read(&folder.path).unwrap(), b"notes");
}

#[test]
fn a_members_folder_of_version_2_opens_whole() {
    let folder = folder_of_version("2-member");
    let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let cluster = format!("1={port}");
    let (server, _) = folder.serve(&["--member-id", "1", "--cluster", &cluster]);
    skipkv_testkit::eventually(|| Connection::to(server.addr()).info("role") == "master");
    Connection::to(server.addr()).check(
        "range - + withvalues => [a, 11, lasting, x]
         pexpiretime lasting => :4102444800000
         changes a a after 1fa7b320aa25ad1b-1-0000000000000000-1 withvalues limit 1 => [1fa7b320aa25ad1b-1-0000000000000000-2, [[:2, set, a, 1, nil]]]
         select 3 => OK
         get b => 2",
    );
}

#[test]
fn directories_of_version_3_open_whole() {
    let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let member = ["--member-id", "1", "--cluster", &format!("1={port}")];
    for (version, flags, cursor) in [
        ("3", &[][..], "37d6920e7e5fb935-0-67e2c05305e86218-1"),
        ("3-member", &member, "c6f3f58b56e475fb-1-0000000000000000-1"),
    ] {
        let folder = folder_of_version(version);
        let (server, _) = folder.serve(&[&["--history-age", "3650d"], flags].concat());
        skipkv_testkit::eventually(|| Connection::to(server.addr()).info("role") == "master");
        let mut db = Connection::to(server.addr());
        db.check(&format!(
            "range - + withvalues => [a, 11, lasting, x]
             pexpiretime lasting => :4102444800000
             changes - + after {cursor} withvalues => -COMPACTED a flush has...
             select 3 => OK
             get b => 2"
        ));
        assert_eq!(
            db.page(&format!("changes - + after {cursor} withvalues")).text(),
            "set b 2 nil"
        );
    }
}

/// Its snapshot and its log each have a cluster's rules, and the log has a digest and a start.
#[test]
fn a_member_of_version_3_keeps_its_clusters_rules() {
    let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let folder = folder_of_version("3-rules");
    let (server, _) = folder.serve(&["--member-id", "1", "--cluster", &format!("1={port}")]);
    skipkv_testkit::eventually(|| Connection::to(server.addr()).info("role") == "master");
    Connection::to(server.addr()).check(
        "range - + withvalues => [a, 1, b, 2]
         config get maxmemory maxmemory-policy => [maxmemory, 67108864, maxmemory-policy, allkeys-lru]",
    );
}
