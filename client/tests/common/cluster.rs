//! A real cluster of three, in this process.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread::sleep;
use std::time::{Duration, Instant};

use skipkv_server::Server;
use tempfile::TempDir;

pub const PASSWORD: &str = "sesame";

pub struct Cluster {
    servers: Vec<Server>,
    /// Every member's address for clients, with commas between them.
    pub addrs: String,
    _folder: TempDir,
}

impl Cluster {
    /// Returns once there is a leader. The members want [`PASSWORD`].
    pub fn start() -> Self {
        let folder = TempDir::new().unwrap();
        let path = |name: &str| folder.path().join(name).to_str().unwrap().to_owned();
        std::fs::write(path("password"), PASSWORD).unwrap();
        let ports = [1, 2, 3].map(|id| (id, TcpListener::bind("127.0.0.1:0").unwrap()));
        let peers =
            ports.map(|(id, port)| format!("{id}={}", port.local_addr().unwrap())).join(",");
        let start = |id| {
            let (data, password) = (path(id), path("password"));
            let member = ["--member-id", id, "--cluster", &peers, "--data-dir", &data];
            let basics = ["--port", "0", "--threads", "1", "--password-file", &password];
            Server::start([member, basics].concat()).unwrap()
        };
        let servers = Vec::from(["1", "2", "3"].map(start));
        let addrs: Vec<_> = servers.iter().map(|server| server.addr().to_string()).collect();
        let cluster = Self { servers, addrs: addrs.join(","), _folder: folder };
        cluster.leading();
        cluster
    }

    pub fn leader(&self) -> String {
        self.servers[self.leading()].addr().to_string()
    }

    pub fn follower(&self) -> String {
        self.servers[(self.leading() + 1) % self.servers.len()].addr().to_string()
    }

    /// Returns once it has closed its connections.
    pub fn stop_leader(&mut self) {
        drop(self.servers.remove(self.leading()));
    }

    fn leading(&self) -> usize {
        let started = Instant::now();
        loop {
            if let Some(leader) = self.servers.iter().position(leads) {
                return leader;
            }
            assert!(started.elapsed() < Duration::from_secs(60), "no leader was elected");
            sleep(Duration::from_millis(20));
        }
    }
}

fn leads(server: &Server) -> bool {
    let (mut socket, mut replies) = (TcpStream::connect(server.addr()).unwrap(), String::new());
    socket.write_all(format!("AUTH {PASSWORD}\r\nROLE\r\nQUIT\r\n").as_bytes()).unwrap();
    socket.read_to_string(&mut replies).is_ok() && replies.contains("master")
}
