//! A row of the command table, and how one is written.

use std::ops::{Deref, Range};

use skipkv_collections::Probe;

use super::context::Handler;
use super::flags::Flags;
use super::request::{Locker, Request};
use super::spec::{Group, Help, Keys, Spec, arity_of};

#[derive(Clone, Copy)]
pub struct Command {
    pub spec: Spec,
    pub action: Action,
    /// `None` if it touches just the keys that it names.
    pub locks: Option<Locker>,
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

impl Group {
    /// A row. `arguments` is the usage after the name, and the arity follows from it.
    pub const fn command(
        self,
        name: &'static str,
        arguments: &'static str,
        flags: Flags,
        run: Handler,
    ) -> Command {
        self.row(name, arguments, flags, Action::Run(run))
    }

    pub const fn control(
        self,
        name: &'static str,
        arguments: &'static str,
        flags: Flags,
        does: Control,
    ) -> Command {
        self.row(name, arguments, flags, Action::Control(does))
    }

    const fn row(
        self,
        name: &'static str,
        arguments: &'static str,
        flags: Flags,
        action: Action,
    ) -> Command {
        let arity = arity_of(name, arguments);
        let help = Help { summary: "", reply: "", cost: "" };
        let spec = Spec { name, group: self, arity, keys: Keys::None, flags, arguments, help };
        Command { spec, action, locks: None, subcommands: &[] }
    }
}

impl Command {
    pub const fn keys(self, keys: Keys) -> Command {
        Command { spec: Spec { keys, ..self.spec }, ..self }
    }

    /// For a command that touches more than the keys it names.
    pub const fn locks(self, locks: Locker) -> Command {
        Command { locks: Some(locks), ..self }
    }

    /// `summary` is for `HELP`. `reply` and `cost` are Markdown, for docs/commands.md.
    pub const fn help(
        self,
        summary: &'static str,
        reply: &'static str,
        cost: &'static str,
    ) -> Command {
        Command { spec: Spec { help: Help { summary, reply, cost }, ..self.spec }, ..self }
    }

    /// For a command that accepts more words than its usage shows.
    pub const fn ignores_arguments(self) -> Command {
        Command { spec: Spec { arity: -self.spec.arity.abs(), ..self.spec }, ..self }
    }

    pub const fn with(self, subcommands: &'static [Command]) -> Command {
        Command { subcommands, ..self }
    }

    pub fn subcommand(&self, word: &[u8]) -> Option<&'static Command> {
        let own_word = |sub: &Command| &sub.name.as_bytes()[self.name.len() + 1..];
        self.subcommands.iter().find(|sub| own_word(sub).eq_ignore_ascii_case(word))
    }

    /// A request for this command, whose words lie in `input`.
    #[inline(always)]
    pub fn request<'a>(
        &'static self,
        input: &'a [u8],
        words: &'a [Range<usize>],
        keys: &'a [Probe<'a>],
    ) -> Request<'a> {
        Request { command: &self.spec, locks: self.locks, keys, input, words }
    }
}

impl Deref for Command {
    type Target = Spec;

    #[inline(always)]
    fn deref(&self) -> &Spec {
        &self.spec
    }
}
