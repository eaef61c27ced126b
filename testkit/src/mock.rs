//! Servers that answer as a test says, or not at all.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

use skipkv_protocol::{Limits, Parser};
use socket2::{Domain, Socket, Type};

/// A leader's reply to `ROLE`.
pub const LEADER: &str = "*3\r\n$6\r\nmaster\r\n:0\r\n*0\r\n";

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
    let (mut chunk, mut args) = ([0; 4096], Vec::new());
    while let Ok(len @ 1..) = socket.read(&mut chunk) {
        input.extend_from_slice(&chunk[..len]);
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
    _socket: Socket,
}

impl Closed {
    pub fn new() -> Self {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
        Self {
            addr: socket.local_addr().unwrap().as_socket().unwrap().to_string(),
            _socket: socket,
        }
    }
}
