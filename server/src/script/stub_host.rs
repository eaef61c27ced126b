//! A host for the unit tests, whose scripts call no command.

use std::ops::Range;
use std::sync::Arc;

use skipkv_protocol::{Dialect, ReplyWriter};

use super::host::{Host, KillSwitch, Stop};
use super::reservation::MemoryTotal;

#[derive(Default)]
pub struct StubHost {
    pub is_killed: bool,
    reply: Vec<u8>,
}

impl KillSwitch for StubHost {
    fn is_killed(&self) -> bool {
        self.is_killed
    }
}

impl Host for StubHost {
    fn call(
        &mut self,
        _: &[u8],
        _: &[Range<usize>],
        _: Dialect,
    ) -> Result<(&[u8], &dyn KillSwitch), Stop> {
        unreachable!("no command is called")
    }

    fn kill_switch(&self) -> &dyn KillSwitch {
        self
    }

    fn memory_total(&self) -> &Arc<MemoryTotal> {
        unreachable!("no memory is reserved")
    }

    fn reply(&mut self) -> ReplyWriter<'_> {
        ReplyWriter::new(&mut self.reply, Dialect::Resp2)
    }
}
