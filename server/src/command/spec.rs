//! What the table says of each command.

use super::context::{Context, LockPlan};
use super::fail::Outcome;
use super::request::Request;

pub type Handler = fn(&mut Context, &Request) -> Outcome;

/// Adds all that a request may read or write to a plan. It may add nothing for one that will fail.
pub type Locker = fn(&mut LockPlan, &Request);

pub type Flags = u32;
pub const READ: Flags = 1;
pub const WRITE: Flags = 1 << 1;
/// May add data, so it is refused at `--max-memory`.
pub const GROWS: Flags = 1 << 2;
pub const STORE: Flags = WRITE | GROWS;
/// Takes microseconds unless its request or reply is large, so it is not timed by itself.
pub const FAST: Flags = 1 << 3;
/// Touches keys that it does not name, and there may be any number of them.
pub const RANGE: Flags = 1 << 4;
pub const ADMIN: Flags = 1 << 5;
/// Served before authentication.
pub const NO_AUTH: Flags = 1 << 6;
/// May hold a password, so its arguments are never kept.
pub const SECRET: Flags = 1 << 7;
/// Runs at once even after `MULTI`.
pub const UNQUEUED: Flags = 1 << 8;
/// Refused after `MULTI`.
pub const NO_MULTI: Flags = 1 << 9;
/// Changes how the requests after it are taken in.
pub const ENDS_BATCH: Flags = 1 << 10;
/// Runs the queued commands, so it may read and write keys, and ends the transaction if refused.
pub const RUNS_QUEUE: Flags = 1 << 11;
/// Does nothing that an undone transaction would leave behind. `READ` and `WRITE` say so too.
pub const REPEATABLE: Flags = 1 << 12;
/// Runs a script, which may read and write any key. Its third word counts the keys that follow.
pub const RUNS_SCRIPT: Flags = 1 << 13;
/// Refused in a script, as `ADMIN` commands are.
pub const NO_SCRIPT: Flags = 1 << 14;
/// Refused in a read-only script, though it writes no key.
pub const PUBLISHES: Flags = 1 << 15;
/// Served to a subscriber before RESP3, whose client could not tell other replies from messages.
pub const WHILE_SUBSCRIBED: Flags = 1 << 16;
/// Removes every key, so it is served when the disk is full.
pub const EMPTIES: Flags = 1 << 17;
/// Reads the change feed, so a transaction with it must record its own writes there.
pub const FOLLOWS: Flags = 1 << 18;
/// Takes `BLOCK`.
pub const BLOCKS: Flags = 1 << 19;
/// Runs only on a cluster's leader, though it writes no key.
pub const NEEDS_LEADER: Flags = 1 << 20;
/// Notes how keys are now, though its reply does not show that.
pub const WATCHES: Flags = 1 << 21;
/// Its reply depends on the keys.
pub const USES_KEYS: Flags = READ | WRITE | RUNS_QUEUE | RUNS_SCRIPT;

#[derive(Clone, Copy)]
pub struct Command {
    /// In lower case; `client|list` for a subcommand.
    pub name: &'static str,
    pub group: Group,
    /// The number of words, name included; if negative, the least number.
    pub arity: i8,
    pub keys: Keys,
    pub flags: Flags,
    pub action: Action,
    /// `None` if it touches just the keys that it names.
    pub locks: Option<Locker>,
    pub arguments: &'static str,
    pub summary: &'static str,
    pub subcommands: &'static [Command],
}

#[derive(Clone, Copy)]
pub enum Action {
    Run(Handler),
    Control(Control),
}

/// The commands that a connection's session runs itself, since they act on it.
#[derive(Clone, Copy)]
pub enum Control {
    Multi,
    Exec,
    Discard,
    Watch,
    Unwatch,
    Reset,
}

/// Which arguments are keys.
#[derive(Clone, Copy, PartialEq)]
pub enum Keys {
    None,
    First,
    Second,
    FirstTwo,
    All,
    AllButFirst,
    /// Keys and values by turns.
    Pairs,
}

#[derive(Clone, Copy)]
pub enum Group {
    Ordered,
    Strings,
    Bitmap,
    Generic,
    Transactions,
    Scripting,
    PubSub,
    Connection,
    Server,
}

impl Group {
    pub const fn command(
        self,
        name: &'static str,
        arity: i8,
        flags: Flags,
        run: Handler,
    ) -> Command {
        self.row(name, arity, flags, Action::Run(run))
    }

    pub const fn control(
        self,
        name: &'static str,
        arity: i8,
        flags: Flags,
        does: Control,
    ) -> Command {
        self.row(name, arity, flags, Action::Control(does))
    }

    const fn row(self, name: &'static str, arity: i8, flags: Flags, action: Action) -> Command {
        let (group, keys, arguments, summary, subcommands) = (self, Keys::None, "", "", &[]);
        let locks = None;
        Command { name, group, arity, keys, flags, action, locks, arguments, summary, subcommands }
    }

    /// As Redis names it.
    pub fn name(self) -> &'static str {
        match self {
            Group::Ordered => "ordered",
            Group::Strings => "string",
            Group::Bitmap => "bitmap",
            Group::Generic => "generic",
            Group::Transactions => "transactions",
            Group::Scripting => "scripting",
            Group::PubSub => "pubsub",
            Group::Connection => "connection",
            Group::Server => "server",
        }
    }
}

impl Command {
    pub const fn keys(self, keys: Keys) -> Command {
        Command { keys, ..self }
    }

    /// For a command that touches more than the keys it names.
    pub const fn locks(self, locks: Locker) -> Command {
        Command { locks: Some(locks), ..self }
    }

    pub const fn help(self, arguments: &'static str, summary: &'static str) -> Command {
        Command { arguments, summary, ..self }
    }

    pub const fn with(self, subcommands: &'static [Command]) -> Command {
        Command { subcommands, ..self }
    }

    /// Whether it has any of these flags.
    #[inline]
    pub fn is(&self, flags: Flags) -> bool {
        self.flags & flags != 0
    }

    #[inline]
    pub fn accepts(&self, words: usize) -> bool {
        // No branch on the sign, which a mix of commands would mispredict.
        let most_extra = usize::from(self.arity < 0) * (usize::MAX / 2);
        words.wrapping_sub(self.arity.unsigned_abs().into()) <= most_extra
    }

    pub fn subcommand(&self, word: &[u8]) -> Option<&'static Command> {
        let own_word = |sub: &Command| &sub.name.as_bytes()[self.name.len() + 1..];
        self.subcommands.iter().find(|sub| own_word(sub).eq_ignore_ascii_case(word))
    }

    /// How it is called, such as `CLIENT SETNAME name`.
    pub fn usage(&self) -> String {
        let name = self.name.to_uppercase().replace('|', " ");
        format!("{name} {}", self.arguments).trim_end().to_owned()
    }
}

impl Keys {
    /// Where the keys are in a request of this many words.
    #[inline]
    pub fn positions(self, words: usize) -> impl Iterator<Item = usize> {
        let most = match self {
            Keys::None => 0,
            Keys::First | Keys::Second => 1,
            Keys::FirstTwo => 2,
            Keys::All | Keys::AllButFirst | Keys::Pairs => usize::MAX,
        };
        let shift = usize::from(self == Keys::Pairs);
        let first = 1 + usize::from(matches!(self, Keys::Second | Keys::AllButFirst));
        (0..most.min((words - first + shift) >> shift)).map(move |key| first + (key << shift))
    }

    /// The first key, the last and the step between, as `COMMAND` gives them.
    pub fn as_redis_triple(self) -> [i64; 3] {
        match self {
            Keys::None => [0, 0, 0],
            Keys::First => [1, 1, 1],
            Keys::Second => [2, 2, 1],
            Keys::FirstTwo => [1, 2, 1],
            Keys::All => [1, -1, 1],
            Keys::AllButFirst => [2, -1, 1],
            Keys::Pairs => [1, -1, 2],
        }
    }
}
