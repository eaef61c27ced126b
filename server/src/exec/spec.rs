//! What the table says of each command, apart from how it is run.

use super::flags::Flags;

#[derive(Clone, Copy)]
pub struct Spec {
    /// In lower case; `client|list` for a subcommand.
    pub name: &'static str,
    pub group: Group,
    /// The number of words, name included; if negative, the least number.
    pub arity: i8,
    pub keys: Keys,
    pub flags: Flags,
    pub arguments: &'static str,
    pub summary: &'static str,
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

impl Spec {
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
