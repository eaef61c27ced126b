//! The Lua scripts that operations call.

use anyhow::{Result, ensure};

use super::connection::Connection;

pub struct Script {
    source: &'static str,
    /// The SHA-1 of the source, by which `EVALSHA` names it.
    pub digest: &'static [u8],
}

impl Script {
    /// Deletes a lock if it still holds the caller's token.
    pub const RELEASE: Script = Script {
        source: "if redis.call('GET', KEYS[1]) == ARGV[1] then \
                 return redis.call('DEL', KEYS[1]) else return 0 end",
        digest: b"d02e481a9c91ceec59c5822a58a49d5d5d7ac80b",
    };

    /// Counts a request, and starts the window at the first.
    pub const RATE_LIMIT: Script = Script {
        source: "local count = redis.call('INCR', KEYS[1]) \
                 if count == 1 then redis.call('PEXPIRE', KEYS[1], ARGV[1]) end \
                 return count",
        digest: b"d23a0b21133209c713b679bf36cbb42db77bf6e6",
    };

    /// Counts a request with four calls on three keys, none of which is declared.
    pub const UNDECLARED: Script = Script {
        source: "if redis.call('EXISTS', 'banned:' .. ARGV[1]) == 1 then return 0 end \
                 local step = redis.call('GET', 'step:' .. ARGV[1]) or 1 \
                 local count = redis.call('INCRBY', ARGV[1], step) \
                 redis.call('PEXPIRE', ARGV[1], ARGV[2]) \
                 return count",
        digest: b"12aed5056026668f1b1f0e49d8c55fcead947930",
    };

    pub fn load(&self, connection: &mut Connection) -> Result<()> {
        let reply = connection.call(&["SCRIPT", "LOAD", self.source])?;
        ensure!(reply == [self.digest], "check failed: SCRIPT LOAD gave a wrong digest");
        Ok(())
    }
}
