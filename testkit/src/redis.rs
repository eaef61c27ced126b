//! A redis-server of the test's own.

use std::net::{SocketAddr, TcpListener};
use std::process::{Child, Command, Stdio};
use std::time::Duration;
use std::{fs, thread};

use tempfile::TempDir;

/// Killed when dropped.
pub struct Redis {
    pub addr: SocketAddr,
    child: Child,
    pub dir: TempDir,
}

impl Redis {
    pub fn start(flags: &[&str]) -> Redis {
        // Redis cannot pick its own port, and another program may take the one picked for it.
        (0..5).find_map(|_| Redis::spawn(flags).once_ready()).expect("redis-server did not start")
    }

    fn spawn(flags: &[&str]) -> Redis {
        let addr = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        let dir = TempDir::new().unwrap();
        let child = Command::new("redis-server")
            .args(["--bind", "127.0.0.1", "--port", &addr.port().to_string()])
            .args(["--save", "", "--logfile", "log"])
            .args(flags)
            .current_dir(&dir)
            .stdin(Stdio::null())
            .spawn()
            .expect("redis-server is not installed");
        Redis { addr, child, dir }
    }

    fn once_ready(mut self) -> Option<Redis> {
        for _ in 0..3000 {
            if self.log().contains("Ready to accept connections") {
                return Some(self);
            }
            if self.child.try_wait().unwrap().is_some() {
                break;
            }
            thread::sleep(Duration::from_millis(20));
        }
        eprintln!("{}", self.log());
        None
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.dir.path().join("log")).unwrap_or_default()
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
