//! What the rest of the server gives a script: its commands, its limits and the means to stop it.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use skipkv_protocol::{Dialect, ReplyWriter};

use super::reservation::MemoryTotal;

pub trait KillSwitch {
    fn is_killed(&self) -> bool;
}

/// What a script runs against.
pub trait Host {
    /// Runs the command whose words lie in `input`. Gives its reply, and the switch to watch while
    /// reading that.
    fn call(
        &mut self,
        input: &[u8],
        words: &[Range<usize>],
        dialect: Dialect,
    ) -> Result<(&[u8], &dyn KillSwitch), Stop>;

    fn kill_switch(&self) -> &dyn KillSwitch;

    /// The memory that the server's large scripts share.
    fn memory_total(&self) -> &Arc<MemoryTotal>;

    /// Where the script's own reply goes, once it has made its last call.
    fn reply(&mut self) -> ReplyWriter<'_>;
}

#[derive(Clone, Copy)]
pub struct Limits {
    /// The script's own processor time.
    pub time: Duration,
    /// The most bytes of Lua values. A library function may build as many again outside Lua's heap.
    pub memory: usize,
    /// The most bytes in its reply.
    pub reply: usize,
    /// A script that passes them will not be run again with larger ones.
    pub are_final: bool,
    /// An earlier try has ended with [`Stop::GrewAtOnce`].
    pub grows_at_once: bool,
}

/// Why a script was stopped. Whatever it has written must be undone.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stop {
    /// It could not go on now, or on this thread, and must be run again.
    Busy,
    Time,
    Memory,
    /// Its memory has grown too fast for the checks to follow, and it must be run again.
    GrewAtOnce,
    Killed,
    ReplyTooLarge,
    ReplyTooDeep,
}
