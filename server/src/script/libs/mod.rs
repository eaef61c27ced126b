//! The libraries that Redis gives to scripts: `cjson`, `cmsgpack`, `bit` and `struct`.
//!
//! - `args`: a function's arguments, checked as Lua 5.1 checks them.
//! - `budget`: keeps a function within the script's limits on time and memory.
//! - `number`: numbers as C prints them.
//!
//! Tables are read and written raw, so no code of the script runs inside these functions.

mod args;
mod bit;
mod budget;
mod cjson;
mod cmsgpack;
mod number;
mod structs;
#[cfg(test)]
mod tests;

use mlua::{IntoLuaMulti, Lua, MultiValue, Result, Table};

use args::Args;
use budget::Checkpoint;
pub use budget::build_from;
pub use number::format_number;

/// How deep tables may nest. Encoding and decoding recurse, so this bounds their use of the stack.
const MAX_DEPTH: usize = 1000;

/// How many values one call may return, about as in Lua 5.1.
const MAX_RESULTS: usize = 8000;

/// Sets the four libraries in `globals`.
///
/// `checkpoint(bytes)` must fail once the script has to stop, or would pass its memory limit with
/// `bytes` more held outside the Lua heap.
pub fn install(lua: &Lua, globals: &Table, checkpoint: Checkpoint) -> Result<()> {
    let library = |name: &str| -> Result<Library<'_>> {
        let table = lua.create_table()?;
        globals.raw_set(name, &table)?;
        Ok(Library { lua, table, checkpoint })
    };
    cjson::fill(&library("cjson")?)?;
    cmsgpack::fill(&library("cmsgpack")?)?;
    bit::fill(&library("bit")?)?;
    structs::fill(&library("struct")?)
}

/// Forgets the settings that the last script changed.
pub fn reset(lua: &Lua) {
    cjson::reset(lua);
}

/// A library's table while it is being filled.
struct Library<'a> {
    lua: &'a Lua,
    table: Table,
    checkpoint: Checkpoint,
}

impl Library<'_> {
    fn function<R: IntoLuaMulti>(
        &self,
        name: &'static str,
        body: impl Fn(&Args) -> Result<R> + 'static,
    ) -> Result<()> {
        let checkpoint = self.checkpoint;
        let function = self.lua.create_function(move |lua, values: MultiValue| {
            body(&Args { lua, checkpoint, name, values })
        })?;
        self.table.raw_set(name, function)
    }
}
