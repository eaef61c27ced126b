//! Standard error that nobody reads, or that is closed.

use std::io::{self, BufRead, BufReader, PipeReader};
use std::net::SocketAddr;
use std::process::{Child, Command};

use rustix::fs::{OFlags, fcntl_setfl};
use rustix::process::{Pid, Signal, kill_process};
use skipkv_testkit::{Connection, Files, Process, eventually};

/// A server whose standard output and error are one pipe, which only the test reads.
struct Piped {
    child: Child,
    addr: SocketAddr,
    _files: Files,
}

impl Piped {
    fn start(flags: OFlags) -> (Piped, BufReader<PipeReader>) {
        let ((reader, writer), files) = (io::pipe().unwrap(), Files::new());
        fcntl_setfl(&writer, flags).unwrap();
        let mut command = Process::command();
        command.args(["--port=0", "--data-dir", &files.path("data")]);
        let child = command.stdout(writer.try_clone().unwrap()).stderr(writer).spawn().unwrap();
        drop(command);
        let mut logs = BufReader::new(reader);
        let addr = after(&mut logs, "listening on ").parse().unwrap();
        (Piped { child, addr, _files: files }, logs)
    }

    /// Has it log more than the pipe and the queue hold. Gives the count of dropped lines.
    fn flood(&self) -> u64 {
        let script = "eval \"redis.log(redis.LOG_WARNING, string.rep('x', 1000))\" 0";
        Connection::to(self.addr).ask_all([script; FLOOD]);
        self.dropped()
    }

    fn dropped(&self) -> u64 {
        let info = Connection::to(self.addr).ask("info stats").to_string();
        info.lines()
            .find_map(|line| line.strip_prefix("dropped_log_lines:"))
            .unwrap()
            .parse()
            .unwrap()
    }

    fn assert_saves_and_stops(mut self) {
        Connection::to(self.addr).check("set k v => OK\nsave => OK");
        kill_process(Pid::from_child(&self.child), Signal::TERM).unwrap();
        eventually(|| self.child.try_wait().unwrap().is_some());
        assert!(self.child.wait().unwrap().success());
    }
}

impl Drop for Piped {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

const FLOOD: usize = 3000;

fn after(logs: &mut impl BufRead, words: &str) -> String {
    logs.lines().find_map(|line| Some(line.unwrap().split_once(words)?.1.into())).unwrap()
}

#[test]
fn a_full_pipe_holds_up_nothing() {
    let (server, _unread) = Piped::start(OFlags::empty());
    assert!(server.flood() > 0);
    server.assert_saves_and_stops();
}

#[test]
fn a_reader_who_returns_gets_whole_lines_and_the_count_of_the_rest() {
    for flags in [OFlags::empty(), OFlags::NONBLOCK] {
        let (server, logs) = Piped::start(flags);
        let (dropped, whole) = (server.flood(), "x".repeat(1000));
        let mut lines = logs.lines().map(Result::unwrap);
        assert!(lines.by_ref().take(FLOOD - dropped as usize).all(|line| line.contains(&whole)));
        server.assert_saves_and_stops();
        let rest: String = lines.collect();
        assert!(rest.contains(&format!("dropped {dropped} log lines")), "{rest}");
    }
}

#[test]
fn a_pipe_without_a_reader_holds_up_nothing() {
    let (server, logs) = Piped::start(OFlags::empty());
    drop(logs);
    eventually(|| server.flood() >= FLOOD as u64);
    server.assert_saves_and_stops();
}

#[test]
fn log_lines_never_reach_a_file_that_took_the_place_of_a_closed_standard_error() {
    let files = Files::new();
    let (socket, data) = (files.path("data/socket"), files.path("data"));
    let mut shell = Command::new("sh");
    shell.args(["-c", r#"exec "$0" "$@" <&- >&- 2>&-"#]).arg(Process::command().get_program());
    let child = shell.args(["--port=0", "--unix-socket", &socket, "--data-dir", &data]).spawn();
    let mut server =
        Piped { child: child.unwrap(), addr: ([127, 0, 0, 1], 0).into(), _files: Files::new() };
    eventually(|| std::os::unix::net::UnixStream::connect(&socket).is_ok());
    let reply = skipkv_testkit::over_unix(&socket, "config get port\nquit\n");
    server.addr.set_port(reply.split_whitespace().find_map(|word| word.parse().ok()).unwrap());
    server.assert_saves_and_stops();
    Connection::to(Process::start(&["--data-dir", &data]).addr).check("get k => v");
}
