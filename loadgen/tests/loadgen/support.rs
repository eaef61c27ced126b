//! Runs the program, talks to servers, and listens in between the two.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, LazyLock, Mutex};
use std::thread;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use skipkv_server::Server;
use skipkv_testkit::{Closed, Connection, Frame};

/// An address that refuses connections, and that no one else can take.
pub fn closed_addr() -> SocketAddr {
    static CLOSED: LazyLock<Closed> = LazyLock::new(Closed::new);
    CLOSED.addr.parse().unwrap()
}

/// The program, kept away from the default port and from the settings of whoever runs the tests.
pub fn loadgen(flags: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_loadgen"));
    command.args(flags.split_whitespace()).env("SKIPKV_PORT", closed_addr().port().to_string());
    for name in ["ADDR", "UNIX_SOCKET", "PASSWORD", "PASSWORD_FILE", "CACERT"] {
        command.env_remove(format!("SKIPKV_{name}"));
    }
    command
}

pub struct Said {
    pub stdout: String,
    pub stderr: String,
}

impl Said {
    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap()
    }

    #[track_caller]
    pub fn assert_noted(&self, text: &str) {
        assert!(self.stderr.contains(text), "no {text:?} in {:?}", self.stderr);
    }
}

#[track_caller]
pub fn exits(code: i32, command: &mut Command) -> Said {
    Running::start(command).exits(code)
}

/// The JSON of a run that succeeds and passes its check.
#[track_caller]
pub fn result(flags: &str) -> Value {
    let result = exits(0, loadgen(flags).arg("--json")).json();
    assert_eq!(result["check"]["passed"], true);
    result
}

/// A run under way, killed if the test fails first.
pub struct Running(Child);

impl Running {
    pub fn start(command: &mut Command) -> Running {
        Running(command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap())
    }

    /// The word after `marker` in the first line of standard error.
    pub fn announced(&mut self, marker: &str) -> String {
        let mut line = String::new();
        BufReader::with_capacity(1, self.0.stderr.as_mut().unwrap()).read_line(&mut line).unwrap();
        let (_, rest) = line.split_once(marker).expect(&line);
        rest.split_whitespace().next().unwrap().into()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.0), signal).unwrap();
    }

    #[track_caller]
    pub fn exits(mut self, code: i32) -> Said {
        let (mut stdout, mut stderr) = (String::new(), String::new());
        self.0.stdout.take().unwrap().read_to_string(&mut stdout).unwrap();
        self.0.stderr.take().unwrap().read_to_string(&mut stderr).unwrap();
        assert_eq!(self.0.wait().unwrap().code(), Some(code), "{stdout}{stderr}");
        Said { stdout, stderr }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub fn server(flags: &[&str]) -> Server {
    Server::start([&["--port", "0", "--threads", "2"], flags].concat()).unwrap()
}

/// Every key with its value. The keys must hold strings.
pub fn contents(owner: &mut Connection) -> BTreeMap<String, Vec<u8>> {
    let keys = owner.ask("KEYS *").texts();
    keys.into_iter()
        .map(|key| (key.clone(), owner.ask_words(&["GET", &key]).bytes().into()))
        .collect()
}

/// Stores keys that look like loadgen's or sort next to them, and returns the contents.
pub fn move_in(owner: &mut Connection) -> BTreeMap<String, Vec<u8>> {
    let near = ["loadgen", "loadgen:", "loadgen:0:000000000001", "loadgen:g", "loadgen;"];
    for key in ["", "0", "42", "999", "user:000000000001", "z"].iter().chain(&near) {
        owner.check(&format!("SET {key:?} mine => OK"));
    }
    contents(owner)
}

/// Passes connections on to a server, and keeps what each client sent.
pub struct Tap {
    pub addr: SocketAddr,
    sent: Arc<Mutex<Vec<Vec<u8>>>>,
}

impl Tap {
    pub fn before(server: SocketAddr) -> Tap {
        Tap::with(server, |_| true)
    }

    /// `pass` sees each chunk on its way to the server, and cuts the connection by returning false.
    pub fn with(server: SocketAddr, pass: impl Fn(&[u8]) -> bool + Send + Sync + 'static) -> Tap {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let tap = Tap { addr: listener.local_addr().unwrap(), sent: Arc::default() };
        let (sent, pass) = (Arc::clone(&tap.sent), Arc::new(pass));
        thread::spawn(move || {
            for (index, client) in listener.incoming().enumerate() {
                let (client, server) = (client.unwrap(), TcpStream::connect(server).unwrap());
                let (sent, pass) = (Arc::clone(&sent), Arc::clone(&pass));
                sent.lock().unwrap().push(Vec::new());
                relay(&server, &client, |_| true);
                relay(&client, &server, move |chunk| {
                    sent.lock().unwrap()[index].extend(chunk);
                    pass(chunk)
                });
            }
        });
        tap
    }

    /// Every request, one connection after another.
    pub fn requests(&self) -> Vec<Vec<String>> {
        let all = self.sent.lock().unwrap().concat();
        let mut rest = &all[..];
        let mut requests = Vec::new();
        while !rest.is_empty() {
            let words = Frame::read(&mut rest).unwrap().items;
            requests.push(words.iter().map(|word| word.body.escape_ascii().to_string()).collect());
        }
        requests
    }
}

fn relay(from: &TcpStream, to: &TcpStream, pass: impl Fn(&[u8]) -> bool + Send + 'static) {
    let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
    to.set_nodelay(true).unwrap();
    thread::spawn(move || {
        let mut chunk = [0; 1 << 16];
        while let Ok(count @ 1..) = from.read(&mut chunk)
            && pass(&chunk[..count])
            && to.write_all(&chunk[..count]).is_ok()
        {}
        let _ = to.shutdown(Shutdown::Write);
    });
}
