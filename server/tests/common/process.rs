//! The server as a process of its own.

use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::thread::{self, JoinHandle};

use rustix::process::{Pid, Signal, kill_process};

/// Killed when dropped.
pub struct Process {
    pub addr: SocketAddr,
    /// What it logged up to `listening on`.
    pub first_logs: String,
    child: Child,
    later_logs: Option<JoinHandle<String>>,
}

impl Process {
    pub fn command() -> Command {
        Command::new(env!("CARGO_BIN_EXE_skipkv-server"))
    }

    /// Starts it on a free port, and waits until it listens.
    pub fn start(flags: &[&str]) -> Process {
        Process::spawn(Process::command().args(["--port", "0"]).args(flags))
    }

    pub fn spawn(command: &mut Command) -> Process {
        let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(child.stderr.take().unwrap()).lines().map_while(Result::ok);
        let mut first_logs = String::new();
        let addr = lines.find_map(|line| {
            first_logs += &format!("{line}\n");
            line.split_once("listening on ")?.1.split('"').next()?.parse().ok()
        });
        let addr = addr.unwrap_or_else(|| panic!("the server did not start: {first_logs}"));
        let later_logs = Some(thread::spawn(|| lines.map(|line| line + "\n").collect()));
        Process { addr, first_logs, child, later_logs }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Waits for it to end, and gives all its logs too.
    pub fn wait(mut self) -> (ExitStatus, String) {
        let status = self.child.wait().unwrap();
        (status, self.first_logs.clone() + &self.later_logs.take().unwrap().join().unwrap())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
