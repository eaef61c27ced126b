//! The functions that scripts call and that are written in Rust, apart from `redis`.
//!
//! - `cjson`, `cmsgpack`, `bit`, `structs`: the libraries that Redis adds to Lua.
//! - `standard`: those of Lua's own functions that would keep state from one script to the next, or
//!   make much garbage.
//! - `args`: a function's arguments, checked as Lua 5.1 checks them.
//! - `budget`: keeps a function within the script's limits on time and memory.
//! - `library`: adds a function to a library's table.
//!
//! Tables are read and written raw, so none of these runs any of the script's code.

mod args;
mod bit;
mod budget;
mod cjson;
mod cmsgpack;
mod library;
mod standard;
mod structs;
#[cfg(test)]
mod tests;

use mlua::{Function, Lua, Result, Table};

use library::Library;
pub use library::check_argument_count;

/// Adds the functions to the globals.
pub fn install(lua: &Lua) -> Result<()> {
    let globals = lua.globals();
    let library = |name: &str| -> Result<Library<'_>> {
        let table =
            globals.raw_get::<Option<Table>>(name)?.map_or_else(|| lua.create_table(), Ok)?;
        globals.raw_set(name, &table)?;
        Ok(Library { lua, table })
    };
    standard::fill(&library("_G")?, &library("math")?, &library("string")?)?;
    cjson::fill(&library("cjson")?)?;
    cmsgpack::fill(&library("cmsgpack")?)?;
    bit::fill(&library("bit")?)?;
    structs::fill(&library("struct")?)?;
    // This function is in `lua/fast_paths.c`.
    globals.raw_get::<Function>("add_fast_paths")?.call(())
}
