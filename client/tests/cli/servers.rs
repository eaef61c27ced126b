//! Servers other than skipkv, for the program to talk to.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{fs, thread};

use skipkv_protocol::{Limits, Parser};
use tempfile::TempDir;
use tokio::net::TcpSocket;

use crate::{command, run};

/// Answers each request, given as its words with spaces between, as `answer` says. An empty answer
/// closes the connection. Returns the address.
pub fn mock(answer: impl FnMut(&str) -> String + Send + 'static) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (addr, answer) = (listener.local_addr().unwrap().to_string(), Arc::new(Mutex::new(answer)));
    thread::spawn(move || {
        for socket in listener.incoming() {
            let answer = answer.clone();
            thread::spawn(move || serve(socket.unwrap(), |words| answer.lock().unwrap()(words)));
        }
    });
    addr
}

fn serve(mut socket: TcpStream, answer: impl Fn(&str) -> String) {
    let limits = Limits { argument: 1 << 20, line: 1 << 20, arguments: 100, request: 1 << 20 };
    let (mut parser, mut input, mut at) = (Parser::default(), Vec::new(), 0);
    let (mut piece, mut args) = ([0; 4096], Vec::new());
    while let Ok(len @ 1..) = socket.read(&mut piece) {
        input.extend_from_slice(&piece[..len]);
        while parser.next(&mut input, &mut at, &limits, &mut args).unwrap().is_some() {
            let words: Vec<_> = args.drain(..).map(|word| input[word].to_vec()).collect();
            let reply = answer(&String::from_utf8_lossy(&words.join(&b' ')));
            if reply.is_empty() || socket.write_all(reply.as_bytes()).is_err() {
                return;
            }
        }
    }
}

/// A port that is bound but not listening. It refuses connections, and nobody else can take it.
pub struct Closed {
    pub addr: String,
    _socket: TcpSocket,
}

impl Closed {
    pub fn new() -> Self {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
        Self { addr: socket.local_addr().unwrap().to_string(), _socket: socket }
    }
}

/// A redis-server, which is killed when dropped.
pub struct Redis {
    pub addr: String,
    child: Child,
    pub dir: TempDir,
}

impl Redis {
    /// The flags are split at spaces.
    pub fn start(flags: &str) -> Self {
        // Redis cannot pick its own port, and another program may take the one picked for it.
        (0..5).find_map(|_| Self::spawn(flags).once_ready()).expect("redis-server did not start")
    }

    fn spawn(flags: &str) -> Self {
        let addr = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        let dir = TempDir::new().unwrap();
        let child = Command::new("redis-server")
            .args(["--bind", "127.0.0.1", "--port", &addr.port().to_string()])
            .args(["--save", "", "--logfile", "log"])
            .args(flags.split_whitespace())
            .current_dir(&dir)
            .stdin(Stdio::null())
            .spawn()
            .expect("redis-server is not installed");
        Self { addr: addr.to_string(), child, dir }
    }

    fn once_ready(mut self) -> Option<Self> {
        for _ in 0..3000 {
            let log = fs::read_to_string(self.dir.path().join("log")).unwrap_or_default();
            if log.contains("Ready to accept connections") {
                return Some(self);
            }
            if self.child.try_wait().unwrap().is_some() {
                break;
            }
            thread::sleep(Duration::from_millis(20));
        }
        None
    }

    /// The output of commands, one a line, which must succeed.
    #[track_caller]
    pub fn ok(&self, lines: &str) -> String {
        run(&mut command(&self.addr, &[]), format!("{lines}\n").as_bytes()).ok()
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
