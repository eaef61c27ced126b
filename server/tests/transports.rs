//! The choice between io_uring and ordinary sockets, and what must hold on both.

use std::net::Shutdown;

use skipkv_testkit::{Connection, Process, Reply, eventually};

/// A server with one worker, whatever the environment says about io_uring.
fn start(flags: &[&str]) -> Process {
    let mut command = Process::command();
    command.env_remove("SKIPKV_NO_IO_URING").args(["--port", "0", "--threads", "1"]);
    Process::spawn(command.args(flags))
}

fn on_both(test: impl Fn(Process)) {
    test(start(&[]));
    test(start(&["--no-io-uring"]));
}

fn api(server: &Process) -> String {
    let info = Connection::to(server.addr).ask("info server").to_string();
    info.lines().find_map(|line| line.strip_prefix("multiplexing_api:")).unwrap().into()
}

#[test]
#[ignore = "needs io_uring"]
fn io_uring_is_the_default() {
    assert_eq!(api(&start(&[])), "io_uring");
}

#[test]
fn a_flag_turns_io_uring_off() {
    let server = start(&["--no-io-uring"]);
    assert!(["epoll", "kqueue"].contains(&api(&server).as_str()));
    assert!(!server.first_logs.contains("io_uring"), "{}", server.first_logs);
}

#[test]
#[cfg(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64")))]
fn a_server_that_may_not_use_io_uring_says_so_once_and_serves() {
    const SETUP_ENTER_AND_REGISTER: [i64; 3] = [425, 426, 427];
    for call in SETUP_ENTER_AND_REGISTER {
        let mut command = Process::command();
        command.env_remove("SKIPKV_NO_IO_URING").args(["--port=0", "--threads=3"]);
        let server = Process::spawn_without(call, rustix::io::Errno::PERM, &mut command);
        assert_eq!(api(&server), "epoll");
        assert_eq!(server.first_logs.matches("io_uring").count(), 1, "{}", server.first_logs);
    }
}

#[test]
fn a_crowd_that_is_ready_at_once_gets_each_its_own_reply() {
    on_both(|server| {
        let mut crowd: Vec<_> = (0..400).map(|_| Connection::to(server.addr)).collect();
        for (number, client) in crowd.iter_mut().enumerate() {
            client.check(&format!(
                "select {} => OK\nset {} {number} => OK",
                number % 4,
                number / 4
            ));
        }
        server.frozen(|| {
            for (number, client) in crowd.iter_mut().enumerate() {
                client.send_bytes(format!("incr {}\n", number / 4).as_bytes());
            }
        });
        for (number, client) in (0..).zip(&mut crowd) {
            assert_eq!(client.read().unwrap(), Reply::Integer(number + 1));
        }
    });
}

#[test]
fn a_client_that_closes_its_half_and_reads_late_gets_every_reply() {
    on_both(|server| {
        let (mut client, value) = (Connection::to(server.addr), "v".repeat(10_000));
        client.ask_words(&["set", "k", &value]);
        client.send_bytes(&b"*2\r\n$3\r\nget\r\n$1\r\nk\r\n".repeat(2000));
        client.socket().shutdown(Shutdown::Write).unwrap();
        assert!(client.read_to_end() == format!("$10000\r\n{value}\r\n").repeat(2000));
    });
}

#[test]
fn a_client_that_reads_nothing_can_be_killed() {
    on_both(|server| {
        let (mut stalled, mut killer) = (Connection::to(server.addr), Connection::to(server.addr));
        let id = stalled.ask("client id").integer();
        killer.ask_words(&["set", "k", &"v".repeat(32 << 20)]);
        stalled.send_bytes(b"get k\n");
        stalled.socket().peek(&mut [0]).unwrap();
        killer.check(&format!("client kill id {id} => :1"));
        eventually(|| killer.stat("connections") == 1);
        assert!(stalled.read_to_end().len() < 32 << 20);
    });
}
