//! Servers in child processes, none of which outlives us.
//!
//! Every child starts as this same program with the hidden `serve` command. That ties its life to
//! ours and pins it, then becomes the skipkv server that is linked in, or another program.

use std::ffi::OsString;
use std::fs::File;
use std::net::{SocketAddr, TcpListener};
use std::os::unix::fs::FileExt;
use std::os::unix::process::{CommandExt, parent_id};
use std::path::{Path, PathBuf};
use std::process::{self, Command, ExitCode, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Pid, Signal, kill_process, kill_process_group};

use crate::output::printable;
use crate::{host, interrupt};

/// How long to wait for a child. This is long enough to load or flush a large data set.
const PATIENCE: Duration = Duration::from_secs(600);
const POLL_INTERVAL: Duration = Duration::from_millis(2);

#[derive(Debug, clap::Args)]
pub struct ChildArgs {
    #[arg(long)]
    parent: u32,
    #[arg(long)]
    core: Vec<usize>,
    #[arg(long)]
    program: Option<PathBuf>,
    #[arg(last = true)]
    arguments: Vec<OsString>,
}

/// Runs in the child process.
pub fn main(args: ChildArgs) -> Result<ExitCode> {
    host::die_with_parent()?;
    ensure!(parent_id() == args.parent, "the loadgen that started this process has ended");
    if !args.core.is_empty() {
        host::pin_to(&args.core)?;
    }
    let Some(program) = args.program else {
        return Ok(skipkv_server::run(["skipkv-server".into()].into_iter().chain(args.arguments)));
    };
    let error = Command::new(&program).args(args.arguments).exec();
    bail!("cannot run {}: {error}", program.display())
}

/// A running child, killed when dropped. Start it on the main thread: it dies with its starter.
pub struct Child {
    process: process::Child,
    /// All that it has written to standard output and standard error.
    log: File,
    ended: bool,
}

impl Child {
    /// Runs `program`, or else the linked-in server, on `cores`, or anywhere if there are none.
    pub fn spawn(program: Option<&Path>, cores: &[usize], arguments: &[OsString]) -> Result<Child> {
        let log = tempfile::tempfile().context("cannot create a temporary file")?;
        let mut command = Command::new(env::current_exe()?);
        command.arg("serve").arg(format!("--parent={}", process::id()));
        command.args(cores.iter().map(|core| format!("--core={core}")));
        if let Some(program) = program {
            command.arg("--program").arg(program);
        }
        command.arg("--").args(arguments);
        // The user's settings are for their own server, and may name its data directory.
        for (name, _) in env::vars_os() {
            let is_setting = ["SKIPKV_", "ETCD_"]
                .iter()
                .any(|start| name.as_encoded_bytes().starts_with(start.as_bytes()));
            if is_setting || name == "RUST_LOG" || name == "NOTIFY_SOCKET" {
                command.env_remove(name);
            }
        }
        // In its own group it misses the terminal's Ctrl-C, and answers until we are done with it.
        command.process_group(0).stdin(Stdio::null());
        command.stdout(log.try_clone()?).stderr(log.try_clone()?);
        let process = command.spawn().context("cannot start a child process")?;
        Ok(Child { process, log, ended: false })
    }

    pub fn pid(&self) -> u32 {
        self.process.id()
    }

    /// Whether it is known to have ended.
    pub fn has_ended(&self) -> bool {
        self.ended
    }

    /// Waits until `find` finds what it wants in the child's output.
    pub fn wait_for<T>(&mut self, find: impl Fn(&str) -> Option<T>) -> Result<T> {
        let started = Instant::now();
        loop {
            interrupt::check()?;
            self.ended = self.process.try_wait()?.is_some();
            let log = self.output()?;
            if let Some(found) = find(&log) {
                return Ok(found);
            }
            ensure!(!self.ended, "it ended, saying: {}", last_words(&log));
            ensure!(started.elapsed() < PATIENCE, "it is not ready after {PATIENCE:?}");
            thread::sleep(POLL_INTERVAL);
        }
    }

    /// Waits for the child to succeed, and returns its output.
    pub fn finish(mut self) -> Result<String> {
        loop {
            interrupt::check()?;
            if let Some(status) = self.process.try_wait()? {
                self.ended = true;
                let log = self.output()?;
                ensure!(
                    status.success(),
                    "a child process failed ({status}): {}",
                    last_words(&log)
                );
                return Ok(log);
            }
            thread::sleep(10 * POLL_INTERVAL);
        }
    }

    /// Asks the child to shut down in good order, and waits until it has.
    pub fn terminate(self) -> Result<()> {
        kill_process(Pid::from_child(&self.process), Signal::TERM)?;
        self.finish().map(drop)
    }

    /// Ends it as `kill -9` does.
    pub fn kill(&mut self) -> Result<()> {
        self.process.kill()?;
        self.process.wait()?;
        self.ended = true;
        Ok(())
    }

    fn output(&self) -> Result<String> {
        let mut bytes = vec![0; self.log.metadata()?.len().try_into()?];
        self.log.read_exact_at(&mut bytes, 0)?;
        Ok(String::from_utf8_lossy(&bytes).into_owned())
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        // Once the child has been waited for, another process may have its id.
        if !self.ended {
            let _ = kill_process_group(Pid::from_child(&self.process), Signal::KILL);
            let _ = self.process.wait();
        }
    }
}

pub fn did_not_start(program: &Path) -> String {
    format!("{} did not start (is it installed?)", program.display())
}

fn last_words(log: &str) -> String {
    let lines: Vec<_> = log.lines().filter(|line| !line.trim().is_empty()).collect();
    printable(lines[lines.len().saturating_sub(3)..].join(" ").as_bytes())
}

/// Loopback addresses that nothing listens on.
pub fn free_addresses(count: usize) -> Result<Vec<SocketAddr>> {
    // All are bound at once, so that they differ.
    let bound = (0..count).map(|_| TcpListener::bind("127.0.0.1:0"));
    let bound = bound.collect::<Result<Vec<_>, _>>()?;
    Ok(bound.iter().map(TcpListener::local_addr).collect::<Result<_, _>>()?)
}

/// A server of our own on loopback.
pub struct Server {
    pub child: Child,
    pub addr: SocketAddr,
}

impl Server {
    pub fn skipkv(program: Option<&Path>, cores: &[usize], flags: &[OsString]) -> Result<Server> {
        let arguments = [&["--port".into(), "0".into()], flags].concat();
        let mut child = Child::spawn(program, cores, &arguments)?;
        let address = |log: &str| {
            let (_, rest) = log.split_once("listening on ")?;
            let end = rest.find(|c: char| !matches!(c, '0'..='9' | '.' | ':'))?;
            rest[..end].parse().ok()
        };
        let addr = child.wait_for(address).context("skipkv-server did not start")?;
        Ok(Server { child, addr })
    }

    pub fn redis(program: Option<&Path>, cores: &[usize], flags: &[OsString]) -> Result<Server> {
        // To Redis, port 0 means no TCP at all.
        let addr = TcpListener::bind("127.0.0.1:0")?.local_addr()?;
        let port = addr.port().to_string();
        let basics = ["--bind", "127.0.0.1", "--port", &port, "--save", ""].map(OsString::from);
        // Redis runs in an empty folder, so that it loads no dump.rdb of the user's. A later --dir
        // overrides this.
        let folder = tempfile::tempdir().context("cannot create a temporary folder")?;
        let arguments = [&basics[..], &["--dir".into(), folder.path().into()], flags].concat();
        let program = program.unwrap_or(Path::new("redis-server"));
        let mut child = Child::spawn(Some(program), cores, &arguments)?;
        let ready = |log: &str| log.contains("Ready to accept connections").then_some(());
        child.wait_for(ready).with_context(|| did_not_start(program))?;
        Ok(Server { child, addr })
    }
}
