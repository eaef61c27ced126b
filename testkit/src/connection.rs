//! A blocking client that shows replies as they are.

use std::io::{self, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use skipkv_protocol::{encode_request, split_line};

use super::reply::{Frame, Reply};

pub struct Connection(BufReader<TcpStream>);

impl Connection {
    pub fn to(addr: SocketAddr) -> Connection {
        Connection::try_to(addr).unwrap()
    }

    /// As [`Self::to`], to a server that may be down.
    pub fn try_to(addr: SocketAddr) -> io::Result<Connection> {
        let socket = TcpStream::connect(addr)?;
        socket.set_nodelay(true)?;
        // Only so that a hang fails the test.
        socket.set_read_timeout(Some(Duration::from_secs(120)))?;
        socket.set_write_timeout(Some(Duration::from_secs(120)))?;
        Ok(Connection(BufReader::new(socket)))
    }

    pub fn socket(&self) -> &TcpStream {
        self.0.get_ref()
    }

    pub fn send_bytes(&mut self, bytes: &[u8]) {
        self.socket().write_all(bytes).unwrap();
    }

    /// Sends the words of a line as a RESP array, and gives the reply.
    pub fn ask(&mut self, line: &str) -> Reply {
        self.ask_words(&split_line(line.as_bytes()).unwrap())
    }

    pub fn ask_words(&mut self, words: &[impl AsRef<[u8]>]) -> Reply {
        self.send_words(words);
        self.read().unwrap()
    }

    /// Sends all the requests before it reads any reply.
    pub fn ask_all(&mut self, lines: impl IntoIterator<Item = impl AsRef<str>>) -> Vec<Reply> {
        self.try_ask_all(lines).unwrap()
    }

    /// As [`Self::ask_all`], for requests that are split into words.
    pub fn ask_all_words<W: AsRef<[u8]>>(
        &mut self,
        requests: impl IntoIterator<Item = impl AsRef<[W]>>,
    ) -> Vec<Reply> {
        let mut bytes = Vec::new();
        let encoded = requests.into_iter().map(|words| encode_request(&mut bytes, words.as_ref()));
        let count = encoded.fold(0, |count, ()| count + 1);
        self.send_bytes(&bytes);
        (0..count).map(|_| self.read().unwrap()).collect()
    }

    /// As [`Self::ask_all`], on a connection that may be lost.
    pub fn try_ask_all(
        &mut self,
        lines: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> io::Result<Vec<Reply>> {
        let count = self.send_all(lines)?;
        (0..count).map(|_| self.read()).collect()
    }

    /// Sends the requests in one write, and says how many there were.
    pub fn send_all(
        &mut self,
        lines: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> io::Result<usize> {
        let (mut requests, mut count) = (Vec::new(), 0);
        for line in lines {
            encode_request(&mut requests, &split_line(line.as_ref().as_bytes()).unwrap());
            count += 1;
        }
        self.socket().write_all(&requests).map(|()| count)
    }

    pub fn send_words(&mut self, words: &[impl AsRef<[u8]>]) {
        let mut request = Vec::new();
        encode_request(&mut request, words);
        self.send_bytes(&request);
    }

    pub fn next_reply(&mut self) -> String {
        self.read().unwrap().to_string()
    }

    /// A field of `INFO`.
    pub fn info(&mut self, field: &str) -> String {
        let text = self.ask("INFO ALL").to_string();
        let value = text.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        value.unwrap_or_default().to_owned()
    }

    /// Checks each `request => reply` line, with the reply as it is displayed. A reply that ends
    /// in `...` need only start that way.
    #[track_caller]
    pub fn check(&mut self, script: &str) {
        for line in script.lines().map(str::trim).filter(|line| !line.is_empty()) {
            let (request, expected) = line.split_once(" => ").unwrap();
            let reply = self.ask(request).to_string();
            match expected.strip_suffix("...") {
                Some(start) => assert!(reply.starts_with(start), "{request} gave {reply}"),
                None => assert_eq!(reply, expected, "{request}"),
            }
        }
    }

    /// One figure of `STATS`.
    pub fn stat(&mut self, name: &str) -> i64 {
        let fields = self.ask("STATS").texts();
        fields.chunks(2).find(|field| field[0] == name).unwrap()[1].parse().unwrap()
    }

    /// Everything up to the server's close.
    pub fn read_to_end(&mut self) -> String {
        let mut rest = Vec::new();
        self.0.read_to_end(&mut rest).unwrap();
        String::from_utf8_lossy(&rest).into()
    }

    pub fn read(&mut self) -> io::Result<Reply> {
        self.read_frame().map(Reply::from)
    }

    pub fn read_frame(&mut self) -> io::Result<Frame> {
        Frame::read(&mut self.0)
    }

    pub fn send(&mut self, line: &str) {
        self.send_all([line]).unwrap();
    }

    /// Runs the requests between the semicolons. None may fail.
    #[track_caller]
    pub fn run(&mut self, requests: &str) {
        for reply in self.ask_all(requests.split(';')) {
            assert!(!matches!(reply, Reply::Error(_)), "{requests:.200} gave {reply}");
        }
    }

    pub fn another(&self) -> Connection {
        Connection::to(self.socket().peer_addr().unwrap())
    }

    /// How many keys its database has.
    #[track_caller]
    pub fn size(&mut self) -> usize {
        self.ask("DBSIZE").integer() as usize
    }

    /// The reply to a script without keys, as it is displayed.
    pub fn eval(&mut self, script: &str) -> String {
        self.ask_words(&["EVAL", script, "0"]).to_string()
    }
}
