//! The metrics port.

use std::net::SocketAddr;

use super::{Connection, Process};

/// A server with `--metrics-port`.
pub struct Watched {
    pub server: Process,
    pub http: SocketAddr,
}

impl Watched {
    pub fn start(flags: &[&str]) -> Watched {
        Watched::new(Process::start(&[&["--metrics-port", "0"], flags].concat()))
    }

    pub fn new(server: Process) -> Watched {
        let (_, url) = server.first_logs.split_once("metrics at http://").unwrap();
        Watched { http: url.split('/').next().unwrap().parse().unwrap(), server }
    }

    pub fn send(&self, request: &str) -> String {
        let mut connection = Connection::to(self.http);
        connection.send_bytes(request.as_bytes());
        connection.read_to_end()
    }

    pub fn status(&self, path: &str) -> u16 {
        self.send(&format!("GET {path} HTTP/1.1\r\n\r\n"))[9..12].parse().unwrap()
    }

    pub fn get(&self, path: &str) -> String {
        let response = self.send(&format!("GET {path} HTTP/1.1\r\nHost: test\r\n\r\n"));
        let (head, body) = response.split_once("\r\n\r\n").unwrap();
        assert!(head.starts_with("HTTP/1.1 200 OK"), "{response}");
        assert!(head.contains(&format!("Content-Length: {}\r\n", body.len())), "{head}");
        body.into()
    }
}

#[track_caller]
pub fn figure(page: &str, name: &str) -> f64 {
    let value = page.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
    value.unwrap_or_else(|| panic!("no {name} in {page}")).parse().unwrap()
}
