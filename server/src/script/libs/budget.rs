//! Keeps a library function within the script's limits, which the Lua VM cannot enforce while Rust
//! code runs.

use mlua::{Error, Lua, Result};

/// Fails if the script has to stop, or cannot afford this many bytes outside the Lua heap.
pub type Checkpoint = fn(usize) -> Result<()>;

const STEPS_PER_CHECK: u32 = 128;
const BYTES_PER_CHECK: usize = 16 * 1024;

/// Makes Lua values of `input`. Under a memory limit, mlua makes a protected call of each
/// allocation. So a short input, which cannot make much, is checked against the limit afterwards.
#[inline]
pub fn build_from<T>(lua: &Lua, input: &[u8], build: impl FnOnce() -> Result<T>) -> Result<T> {
    if input.len() > BYTES_PER_CHECK {
        return build();
    }
    let limit = lua.set_memory_limit(0)?;
    let built = build();
    lua.set_memory_limit(limit)?;
    if limit > 0 && lua.used_memory() > limit {
        return Err(Error::MemoryError(String::new()));
    }
    built
}

/// The work and the buffer of one call.
pub struct Budget {
    checkpoint: Checkpoint,
    steps: u32,
    /// The size that the buffer may reach before the next check.
    approved: usize,
    /// Call [`Budget::reserve`] before adding more than a few bytes in one step.
    pub buffer: Vec<u8>,
}

impl Budget {
    pub fn new(checkpoint: Checkpoint) -> Budget {
        Budget { checkpoint, steps: 0, approved: BYTES_PER_CHECK, buffer: Vec::new() }
    }

    /// Counts one element.
    pub fn step(&mut self) -> Result<()> {
        self.steps += 1;
        if self.steps < STEPS_PER_CHECK {
            return Ok(());
        }
        self.steps = 0;
        (self.checkpoint)(self.buffer.len())
    }

    pub fn reserve(&mut self, bytes: usize) -> Result<()> {
        let needed = self.buffer.len() + bytes;
        if needed > self.approved {
            (self.checkpoint)(needed)?;
            self.approved = needed + BYTES_PER_CHECK;
        }
        // Most results are short, and then this is their only allocation.
        self.buffer.reserve(bytes.max(256));
        Ok(())
    }

    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.reserve(bytes.len())?;
        self.buffer.extend_from_slice(bytes);
        Ok(())
    }
}
