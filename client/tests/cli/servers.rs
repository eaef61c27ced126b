//! Servers other than skipkv, for the program to talk to.

use std::net::TcpListener;
use std::process::{Child, Command, Stdio};
use std::time::Duration;
use std::{fs, thread};

use tempfile::TempDir;

pub use crate::common::mock::{Closed, mock};
use crate::{command, run};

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
