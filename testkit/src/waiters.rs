//! Clients that are blocked, and scripts that hold locks.

use crate::{Connection, eventually};

impl Connection {
    pub fn blocked(&mut self) -> usize {
        self.info("blocked_clients").parse().unwrap()
    }

    #[track_caller]
    pub fn await_blocked(&mut self, clients: usize) {
        eventually(|| self.blocked() == clients);
    }

    /// Another connection, once it has sent the requests between the semicolons and is blocked.
    #[track_caller]
    pub fn waiter(&mut self, requests: &str) -> Connection {
        let (before, mut waiter) = (self.blocked(), self.another());
        waiter.send_all(requests.split(';')).unwrap();
        self.await_blocked(before + 1);
        waiter
    }

    pub fn running_scripts(&mut self) -> usize {
        self.info("running_scripts").parse().unwrap()
    }

    /// Waits until this many long scripts are under way.
    pub fn await_running(&mut self, scripts: usize) {
        eventually(|| self.running_scripts() == scripts);
    }

    /// Starts a script that locks one key, and gives its client's id and connection. Each key has a script
    /// of its own, since one script may have only some of the blocking pool.
    pub fn hold(&mut self, key: &str) -> (i64, Connection) {
        let (before, mut script) = (self.running_scripts(), self.another());
        let id = script.ask("CLIENT ID").integer();
        script.send(&format!(r#"EVAL "while true do end -- {key}" 1 {key}"#));
        self.await_running(before + 1);
        (id, script)
    }
}
