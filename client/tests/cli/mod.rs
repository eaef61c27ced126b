//! `skipkv-cli` against an embedded server.

mod backup;
mod cluster;
mod commands;
mod databases;
mod follow;
mod habits;
mod help;
mod live;
mod lua;
mod prompt;
mod redis;
mod scripts;
mod security;
mod sockets;
mod subscribe;
mod transfer;
mod words;

use std::io::Write;
use std::process::{Command, Stdio};
use std::thread;

use skipkv_server::Server;
use skipkv_testkit::eventually;

const PROGRAM: &str = env!("CARGO_BIN_EXE_skipkv-cli");

struct Cli {
    server: Server,
}

#[derive(Debug)]
struct Run {
    code: i32,
    out: String,
    err: String,
}

impl Cli {
    fn start(flags: &[&str]) -> Self {
        Self {
            server: Server::start([&["--port", "0", "--threads", "1"], flags].concat()).unwrap(),
        }
    }

    fn command(&self, args: &[&str]) -> Command {
        command(&self.server.addr().to_string(), args)
    }

    fn run(&self, args: &[&str], input: impl AsRef<[u8]>) -> Run {
        run(&mut self.command(args), input.as_ref())
    }

    /// The output of a run that must succeed. The arguments are split at spaces.
    #[track_caller]
    fn ok(&self, args: &str) -> String {
        self.run(&args.split(' ').collect::<Vec<_>>(), "").ok()
    }

    /// Waits until this many clients are blocked.
    #[track_caller]
    fn has_blocked(&self, count: u32) {
        eventually(|| self.ok("info clients").contains(&format!("blocked_clients:{count}\r")));
    }
}

impl Run {
    #[track_caller]
    fn ok(self) -> String {
        assert_eq!(self.code, 0, "{}", self.err);
        self.out
    }

    #[track_caller]
    fn fails(self, code: i32, cause: &str) -> Self {
        assert!(self.code == code && self.err.contains(cause), "{self:?}");
        self
    }
}

fn command(addr: &str, args: &[&str]) -> Command {
    let mut command = Command::new(PROGRAM);
    command.env_clear().env("SKIPKV_ADDR", addr).args(args);
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

fn run(command: &mut Command, input: &[u8]) -> Run {
    let mut child = command.spawn().unwrap();
    let mut stdin = child.stdin.take().unwrap();
    let output = thread::scope(|scope| {
        // The program may stop before it has read everything.
        scope.spawn(move || stdin.write_all(input).is_ok());
        child.wait_with_output().unwrap()
    });
    let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
    Run {
        code: output.status.code().unwrap(),
        out: text(&output.stdout),
        err: text(&output.stderr),
    }
}
