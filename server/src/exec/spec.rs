//! What the table says of each command, apart from how it is run.

use super::flags::*;

/// The arguments of a container, which is a command that only holds subcommands.
pub const ONLY_SUBCOMMANDS: &str = "subcommand ...";

#[derive(Clone, Copy)]
pub struct Spec {
    /// In lower case; `client|list` for a subcommand.
    pub name: &'static str,
    pub group: Group,
    /// The number of words, name included; if negative, the least number.
    pub arity: i8,
    pub keys: Keys,
    pub flags: Flags,
    /// The usage after the name, such as `key [key ...]`.
    pub arguments: &'static str,
    pub help: Help,
}

/// What people read about a command. The manual alone shows `reply` and `cost`.
#[derive(Clone, Copy)]
#[cfg_attr(not(test), allow(dead_code, reason = "a test writes the manual's tables"))]
pub struct Help {
    pub summary: &'static str,
    pub reply: &'static str,
    pub cost: &'static str,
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

/// A section of the manual. It also gives the command its first access category.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Group {
    Ordered,
    Strings,
    Bits,
    Generic,
    Expiry,
    Transactions,
    Scripts,
    PubSub,
    Connection,
    Cluster,
    /// The commands that describe commands.
    Catalog,
    Server,
}

pub struct GroupNames {
    /// Its heading in docs/commands.md.
    #[cfg_attr(not(test), allow(dead_code, reason = "a test writes the manual's tables"))]
    pub heading: &'static str,
    /// Its name in `COMMAND DOCS`, which is Redis's.
    pub group: &'static str,
    pub category: Option<&'static str>,
}

impl Group {
    pub fn names(self) -> GroupNames {
        let (heading, group, category) = match self {
            Group::Ordered => ("Ordered", "ordered", Some("@ordered")),
            Group::Strings => ("Strings", "string", Some("@string")),
            Group::Bits => ("Bits", "bitmap", Some("@bitmap")),
            Group::Generic => ("Keys", "generic", Some("@keyspace")),
            Group::Expiry => ("Expiry", "generic", Some("@keyspace")),
            Group::Transactions => ("Transactions", "transactions", Some("@transaction")),
            Group::Scripts => ("Scripts", "scripting", Some("@scripting")),
            Group::PubSub => ("Pub/sub", "pubsub", Some("@pubsub")),
            Group::Connection => ("Connection", "connection", Some("@connection")),
            Group::Cluster => ("Cluster", "server", None),
            Group::Catalog => ("Server", "server", Some("@connection")),
            Group::Server => ("Server", "server", None),
        };
        GroupNames { heading, group, category }
    }
}

/// The arity that a usage implies. Each word outside brackets is required, and brackets or `...`
/// allow more.
pub const fn arity_of(name: &str, arguments: &str) -> i8 {
    let (mut required, mut name) = (1, name.as_bytes());
    while let [byte, rest @ ..] = name {
        required += (*byte == b'|') as i8;
        name = rest;
    }
    let (mut arguments, mut depth) = (arguments.as_bytes(), 0);
    let (mut starts_word, mut allows_more) = (true, false);
    while let [byte, rest @ ..] = arguments {
        match byte {
            b'[' => depth += 1,
            b']' => depth -= 1,
            b'.' => {}
            _ => required += (starts_word && depth == 0) as i8,
        }
        allows_more |= matches!(byte, b'[' | b'.');
        starts_word = *byte == b' ';
        arguments = rest;
    }
    assert!(depth == 0, "the brackets in a command's usage do not match");
    if allows_more { -required } else { required }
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

    /// Its access categories, as Redis names them. They follow from its group and its flags.
    pub fn categories(&self) -> impl Iterator<Item = &'static str> {
        let by_flags = [
            (self.is(READ) && !self.is(RUNS_SCRIPT), "@read"),
            (self.is(WRITE), "@write"),
            (self.is(ADMIN | FOR_ADMINS), "@admin"),
            (self.is(FAST), "@fast"),
            (!self.is(FAST), "@slow"),
            (self.is(BLOCKS), "@blocking"),
            (self.is(ADMIN | FOR_ADMINS | DANGEROUS), "@dangerous"),
        ];
        let by_flags = by_flags.into_iter().filter_map(|(holds, name)| holds.then_some(name));
        // Allowing a group must not allow every subcommand of a container in it.
        let by_group = self.group.names().category.filter(|_| self.arguments != ONLY_SUBCOMMANDS);
        by_group.into_iter().chain(by_flags)
    }

    /// How it is called, such as `CLIENT SETNAME name`.
    pub fn usage(&self) -> String {
        let name = self.name.to_uppercase().replace('|', " ");
        format!("{name} {}", self.arguments).trim_end().to_owned()
    }

    /// Its line in `HELP`.
    pub fn help_line(&self) -> String {
        format!("{} -- {}", self.usage(), self.help.summary)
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

#[cfg(test)]
mod tests {
    use super::arity_of;

    #[test]
    fn a_usage_gives_the_arity() {
        for (name, arguments, arity) in [
            ("time", "", 1),
            ("setbit", "key offset 0|1", 4),
            ("auth", "[user] password", -2),
            ("bitpos", "key 0|1 [start [end [BYTE|BIT]]]", -3),
            ("client", "subcommand ...", -2),
            ("client|id", "", 2),
            ("client|kill", "addr|[ID id] [ADDR addr]", -3),
        ] {
            assert_eq!(arity_of(name, arguments), arity, "{name}");
        }
    }
}
