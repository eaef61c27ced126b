//! The server as a process of its own.

use std::env;
use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};

use rustix::process::{Pid, Signal, kill_process};

/// Killed when dropped.
pub struct Process {
    pub addr: SocketAddr,
    /// What it logged up to `listening on`.
    pub first_logs: String,
    child: Child,
    logs: Arc<Mutex<String>>,
    log_reader: Option<JoinHandle<()>>,
}

impl Process {
    pub fn command() -> Command {
        // Cargo names the program to the server's tests. A test that is run by hand is in `deps`,
        // beside it.
        let named = env::var_os("CARGO_BIN_EXE_skipkv-server").map(PathBuf::from);
        let beside = || env::current_exe().unwrap().with_file_name("../skipkv-server");
        Command::new(named.unwrap_or_else(beside))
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
        let logs = Arc::new(Mutex::new(first_logs.clone()));
        let all = Arc::clone(&logs);
        let read = move || lines.for_each(|line| *all.lock().unwrap() += &format!("{line}\n"));
        Process { addr, first_logs, child, logs, log_reader: Some(thread::spawn(read)) }
    }

    /// Waits until it has logged `text` this many times.
    #[track_caller]
    pub fn await_log(&self, text: &str, times: usize) {
        super::eventually(|| self.logs.lock().unwrap().matches(text).count() >= times);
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
        self.log_reader.take().unwrap().join().unwrap();
        (status, self.logs.lock().unwrap().clone())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
