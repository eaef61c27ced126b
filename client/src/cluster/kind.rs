//! What a command means for a move to another member.

use super::generated::{is_resendable, is_setting, runs_script};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum CommandKind {
    /// Running it twice does no harm.
    Read,
    /// A script can return any error, even after it has written.
    Script,
    LoadScript,
    Multi,
    Exec,
    Discard,
    Watch,
    Unwatch,
    Reset,
    Select,
    /// Any other command whose effect lasts as long as the connection.
    Setting,
    /// A write, or anything that is not known to be harmless.
    Other,
}

impl CommandKind {
    pub(crate) fn of(words: &[Vec<u8>]) -> Self {
        let (mut first, mut second) = ([0; 16], [0; 16]);
        let first = lower_case(words.first(), &mut first);
        let second = lower_case(words.get(1), &mut second);
        match first {
            _ if is_resendable(first, second) => Self::Read,
            _ if runs_script(first, second) => Self::Script,
            _ if is_setting(first, second) => Self::Setting,
            b"script" if second == b"load" => Self::LoadScript,
            b"multi" => Self::Multi,
            b"exec" => Self::Exec,
            b"discard" => Self::Discard,
            b"watch" => Self::Watch,
            b"unwatch" => Self::Unwatch,
            b"reset" => Self::Reset,
            b"select" => Self::Select,
            _ => Self::Other,
        }
    }
}

/// The result is empty for a word that is too long to be a name.
fn lower_case<'a>(word: Option<&Vec<u8>>, buffer: &'a mut [u8; 16]) -> &'a [u8] {
    let Some(word) = word.filter(|word| word.len() <= buffer.len()) else { return b"" };
    let lower = &mut buffer[..word.len()];
    lower.copy_from_slice(word);
    lower.make_ascii_lowercase();
    lower
}
