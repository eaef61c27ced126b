//! One member's process, ports, directory and log, from one start to the next.

use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process, waitid};
use skipkv_server::Server;

use super::Id;
use super::preload::Preload;
use super::proxy::{Door, Proxy};
use crate::{Port, Process, until};

#[derive(Clone, Copy, PartialEq)]
pub enum Launch {
    Process,
    Embedded,
}

pub struct Member {
    pub id: Id,
    pub client_port: Port,
    /// Where it listens for Raft, behind the proxy.
    pub raft_port: Port,
    pub metrics_port: Port,
    pub data: PathBuf,
    /// Those besides its id, ports and directory.
    pub flags: Vec<String>,
    door: Door,
    preload: Preload,
    log: PathBuf,
    /// Where the log of the latest start begins.
    log_start: u64,
    launch: Launch,
    /// At most one of these two is set, and `launch` says which.
    running: Option<Running>,
    embedded: Option<Server>,
}

struct Running {
    server: Child,
    /// Kills the server if the test's process dies without dropping this.
    guard: Child,
    is_frozen: bool,
}

impl Member {
    pub fn new(id: Id, launch: Launch, folder: &Path, proxy: &Proxy) -> Member {
        let (raft_port, log) = (Port::claim(), folder.join(format!("{id}.log")));
        File::create(&log).unwrap();
        Member {
            id,
            client_port: Port::claim(),
            metrics_port: Port::claim(),
            door: proxy.door(id, raft_port.addr),
            preload: Preload::new(folder.join(format!("{id}.faults"))),
            raft_port,
            data: folder.join(id.to_string()),
            flags: Vec::new(),
            log,
            log_start: 0,
            launch,
            running: None,
            embedded: None,
        }
    }

    pub fn addr(&self) -> SocketAddr {
        self.client_port.addr
    }

    /// Its address in `--cluster` and `MEMBER ADD`.
    pub fn raft_addr(&self) -> SocketAddr {
        self.door.port.addr
    }

    /// Its address for Sentinel clients, if it runs with `--sentinel-port`.
    pub fn sentinel_addr(&self) -> SocketAddr {
        let log = self.log();
        let (_, logged) = log.split_once("as a sentinel on ").unwrap();
        logged.lines().next().unwrap().parse().unwrap()
    }

    fn arguments(&self) -> Vec<String> {
        let own = [
            "--threads=2".into(),
            format!("--member-id={}", self.id),
            format!("--port={}", self.client_port.addr.port()),
            format!("--cluster-port={}", self.raft_port.addr.port()),
            format!("--metrics-port={}", self.metrics_port.addr.port()),
            format!("--data-dir={}", self.data.display()),
        ];
        [&own[..], &self.flags].concat()
    }

    /// Starts it, and does not wait for a process to listen.
    pub fn spawn(&mut self) {
        assert!(!self.is_running(), "member {} is running", self.id);
        if self.launch == Launch::Embedded {
            self.embedded = Some(Server::start(self.arguments()).unwrap());
            return;
        }
        let log = File::options().append(true).open(&self.log).unwrap();
        self.log_start = log.metadata().unwrap().len();
        let mut command = Process::command();
        self.preload.load_into(&mut command);
        let server =
            command.args(self.arguments()).stdin(Stdio::null()).stderr(log).spawn().unwrap();
        let script = format!("trap '' HUP INT TERM; read _; kill -9 {}", server.id());
        let guard = Command::new("sh").args(["-c", &script]).stdin(Stdio::piped()).spawn().unwrap();
        self.running = Some(Running { server, guard, is_frozen: false });
    }

    pub fn await_listening(&mut self) {
        until("a member listens", || {
            self.assert_alive();
            (self.embedded.is_some() || self.log().contains("listening on")).then_some(())
        });
    }

    pub fn is_running(&self) -> bool {
        self.running.is_some() || self.embedded.is_some()
    }

    /// Running, and not frozen.
    pub fn is_awake(&self) -> bool {
        self.embedded.is_some() || self.running.as_ref().is_some_and(|running| !running.is_frozen)
    }

    /// Fails if it has ended by itself.
    pub fn assert_alive(&mut self) {
        let status = self.running.as_mut().and_then(|running| running.server.try_wait().unwrap());
        assert_eq!(status, None, "member {} has exited", self.id);
    }

    /// Whether it has just been found to have ended by itself. It then counts as down.
    pub fn has_exited(&mut self) -> bool {
        self.running.take_if(|running| running.server.try_wait().unwrap().is_some()).is_some()
    }

    pub(super) fn preload(&self) -> &Preload {
        assert!(
            self.launch == Launch::Process,
            "an embedded member has the test's clock and syncs"
        );
        &self.preload
    }

    /// How many of its syncs have so far begun while they were slow, held or failing.
    pub fn faulty_syncs(&self) -> u64 {
        self.preload().faulty_syncs()
    }

    /// Keeps all its threads from running during `work`.
    pub(super) fn while_paused(&self, work: impl FnOnce()) {
        assert!(self.embedded.is_none(), "an embedded member cannot be paused");
        let Some(running) = &self.running else { return work() };
        let pid = Pid::from_child(&running.server);
        kill_process(pid, Signal::STOP).unwrap();
        let options = WaitIdOptions::STOPPED | WaitIdOptions::EXITED | WaitIdOptions::NOWAIT;
        waitid(WaitId::Pid(pid), options).unwrap();
        work();
        if !running.is_frozen {
            kill_process(pid, Signal::CONT).unwrap();
        }
    }

    pub fn signal(&mut self, signal: Signal) {
        let running = self.running.as_mut().expect("a running member");
        kill_process(Pid::from_child(&running.server), signal).unwrap();
        running.is_frozen = signal == Signal::STOP;
    }

    pub fn kill(&mut self) {
        self.running = None;
        self.embedded = None;
    }

    /// Stops it in good order, and waits for that.
    pub fn stop(&mut self) {
        if self.embedded.take().is_none() {
            self.signal(Signal::TERM);
            let status = self.await_exit();
            assert!(status.success(), "member {} stopped with {status}", self.id);
        }
    }

    pub fn await_exit(&mut self) -> ExitStatus {
        let mut running = self.running.take().expect("a running member");
        until("a member exits", || running.server.try_wait().unwrap())
    }

    /// What it has logged since its latest start.
    pub fn log(&self) -> String {
        let (mut file, mut bytes) = (File::open(&self.log).unwrap(), Vec::new());
        file.seek(SeekFrom::Start(self.log_start)).unwrap();
        file.read_to_end(&mut bytes).unwrap();
        String::from_utf8_lossy(&bytes).into()
    }

    /// What it has logged in all its starts.
    pub fn whole_log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap()).into()
    }

    /// The sizes of the files in its directory whose names start so.
    pub fn file_sizes(&self, start: &str) -> Vec<u64> {
        let files = fs::read_dir(&self.data).unwrap().flatten();
        let named = files.filter(|file| file.file_name().to_string_lossy().starts_with(start));
        named.filter_map(|file| Some(file.metadata().ok()?.len())).collect()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        // The guard goes first, so that it never names a process id that is free again.
        for child in [&mut self.guard, &mut self.server] {
            let _ = child.kill();
            let _ = child.wait();
        }
    }
}
