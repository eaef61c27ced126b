//! What the clients ask for, what they must get back, and how the server is set up for it.

use clap::ValueEnum;
use skipkv_protocol::encode_request;

pub const VALUE: &str = "thirty-two bytes make this value";
pub const SCRIPT: &str = "redis.call('GET', KEYS[1]) return redis.call('SET', KEYS[1], ARGV[1])";

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Scenario {
    /// GET
    Get,
    /// SET
    Set,
    /// MSET of two keys
    Mset,
    /// WATCH, MULTI, SET and EXEC
    Watch,
    /// EVALSHA of a GET and a SET
    Script,
    /// SET with the change feed on
    Feed,
    /// SET with a log that is never synced
    Log,
}

impl Scenario {
    /// Its name on the command line, and what it runs.
    pub fn label(self) -> String {
        let value = self.to_possible_value().unwrap_or_default();
        format!("`{}`: {}", value.get_name(), value.get_help().cloned().unwrap_or_default())
    }

    /// Appends the commands of one operation on `key`, and on `other` if it takes two keys.
    pub fn encode(self, out: &mut Vec<u8>, [key, other]: [&str; 2], script_digest: &str) {
        let commands: &[&[&str]] = match self {
            Scenario::Get => &[&["GET", key]],
            Scenario::Set | Scenario::Feed | Scenario::Log => &[&["SET", key, VALUE]],
            Scenario::Mset => &[&["MSET", key, VALUE, other, VALUE]],
            Scenario::Watch => &[&["WATCH", key], &["MULTI"], &["SET", key, VALUE], &["EXEC"]],
            Scenario::Script => &[&["EVALSHA", script_digest, "1", key, VALUE]],
        };
        for command in commands {
            encode_request(out, command);
        }
    }

    /// The replies to one operation.
    pub fn replies(self) -> String {
        match self {
            Scenario::Get => format!("${}\r\n{VALUE}\r\n", VALUE.len()),
            Scenario::Watch => "+OK\r\n+OK\r\n+QUEUED\r\n*1\r\n+OK\r\n".into(),
            _ => "+OK\r\n".into(),
        }
    }
}
