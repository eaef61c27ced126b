//! What a command means for a move to another member.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    /// Running it twice does no harm.
    Read,
    /// It can return any error that it likes, also after it has written.
    Script,
    LoadScript,
    Multi,
    Exec,
    Discard,
    Watch,
    Unwatch,
    Reset,
    Select,
    /// Anything else that lasts as long as the connection.
    Setting,
    /// A write, or anything that is not known to be harmless.
    Other,
}

impl Kind {
    pub(crate) fn of(words: &[Vec<u8>]) -> Self {
        let (mut first, mut second) = ([0; 16], [0; 16]);
        match lower_case(words.first(), &mut first) {
            b"get" | b"mget" | b"contains" | b"exists" | b"type" | b"strlen" | b"getrange"
            | b"substr" | b"getbit" | b"bitcount" | b"bitpos" | b"ttl" | b"pttl"
            | b"expiretime" | b"pexpiretime" | b"range" | b"prefix" | b"count" | b"keys"
            | b"scan" | b"dbsize" | b"randomkey" | b"changes" | b"prefixchanges" | b"ping"
            | b"echo" | b"time" | b"role" | b"info" | b"stats" | b"help" => Self::Read,
            b"eval" | b"evalsha" | b"eval_ro" | b"evalsha_ro" | b"fcall" | b"fcall_ro" => {
                Self::Script
            }
            b"multi" => Self::Multi,
            b"exec" => Self::Exec,
            b"discard" => Self::Discard,
            b"watch" => Self::Watch,
            b"unwatch" => Self::Unwatch,
            b"reset" => Self::Reset,
            b"select" => Self::Select,
            b"auth" | b"hello" | b"readonly" | b"readwrite" => Self::Setting,
            name => match (name, lower_case(words.get(1), &mut second)) {
                (b"script", b"load") => Self::LoadScript,
                (b"client", b"setname" | b"setinfo") => Self::Setting,
                _ => Self::Other,
            },
        }
    }
}

/// Empty for a word that is too long to be a name.
fn lower_case<'a>(word: Option<&Vec<u8>>, buffer: &'a mut [u8; 16]) -> &'a [u8] {
    let Some(word) = word.filter(|word| word.len() <= buffer.len()) else { return b"" };
    let lower = &mut buffer[..word.len()];
    lower.copy_from_slice(word);
    lower.make_ascii_lowercase();
    lower
}
