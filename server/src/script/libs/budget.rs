//! Keeps a library function within the script's limits, which the Lua VM cannot enforce while Rust
//! code runs.

use mlua::Result;

use crate::script::run::checkpoint;

const STEPS_PER_CHECK: u32 = 128;
const BYTES_PER_CHECK: usize = 16 * 1024;

/// The work and the buffer of one call.
pub struct CallBudget {
    steps: u32,
    /// The size that the buffer may reach before the next check.
    approved: usize,
    /// Call [`CallBudget::reserve`] before adding more than a few bytes in one step.
    pub buffer: Vec<u8>,
}

impl CallBudget {
    pub fn new() -> CallBudget {
        CallBudget { steps: 0, approved: BYTES_PER_CHECK, buffer: Vec::new() }
    }

    /// Counts one element.
    #[inline]
    pub fn step(&mut self) -> Result<()> {
        self.steps += 1;
        if self.steps < STEPS_PER_CHECK {
            return Ok(());
        }
        self.steps = 0;
        checkpoint(self.buffer.len())
    }

    pub fn reserve(&mut self, bytes: usize) -> Result<()> {
        let needed = self.buffer.len().saturating_add(bytes);
        if needed > self.approved {
            checkpoint(needed)?;
            self.approved = needed + BYTES_PER_CHECK;
        }
        // Most results are short, and then this is their only allocation.
        self.buffer.reserve(bytes.max(256));
        Ok(())
    }

    #[inline]
    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        if self.buffer.len() + bytes.len() > self.approved.min(self.buffer.capacity()) {
            self.reserve(bytes.len())?;
        }
        self.buffer.extend_from_slice(bytes);
        Ok(())
    }
}
