//! Reads the files that `skipkv-cli import` takes. It is in the library so that a fuzz target can
//! reach it, and is no part of the library's interface.
//!
//! - `settings`: the flags; `record`, `notes`, `fault`: what reading gives.
//! - `input`: unpacks (`gzip`) and decodes the input, or refuses what is not text; `text`: checks
//!   the decoded text; `lines`: splits it into numbered lines.
//! - `detect`: which format the first lines are in; `foreign`: text formats that are refused.
//! - `cells`: lines to the cells of a row; `heading`: whether the first rows are data; `columns`:
//!   which cell is what; `table`: rows to records. One key a line is a table with no delimiter.
//! - `exported`: the CSV that `export` writes, in both directions.
//! - `json`, `env`: those formats to records; `expiry`: a cell or field to an expiry time.

mod cells;
mod columns;
mod detect;
mod env;
pub mod expiry;
pub mod exported;
mod fault;
mod foreign;
pub mod gzip;
mod heading;
mod input;
mod json;
mod lines;
mod notes;
mod record;
pub mod settings;
mod table;
#[cfg(test)]
mod tests;
mod text;

use std::io::Read;

use self::cells::Syntax;
use self::detect::Layout;
pub use self::expiry::Expiry;
use self::fault::Result;
pub use self::fault::{BadInput, Place};
use self::lines::Lines;
pub use self::notes::Notes;
use self::record::Emit;
pub use self::record::Record;
pub use self::settings::Settings;

/// Passes each record of a file to `emit`. It holds the start of the file, and then one row at a
/// time. It fails before the first record if that start can be read in more than one way.
pub fn read(input: impl Read, mut settings: Settings, notes: &mut Notes, emit: Emit) -> Result<()> {
    let text = input::open(Box::new(input), &mut settings)?;
    let mut lines = Lines::new(text, &settings);
    let declared = detect::declared_delimiter(&mut lines, &settings)?;
    let settings = &Settings { delimiter: settings.delimiter.or(declared), ..settings };
    // The header of an export still counts when the user skips it, to resume further down.
    let mut exported = exported::take_header(&mut lines, settings)?;
    lines.skip_to(settings.skip_lines)?;
    lines.skip_blank()?;
    if exported.is_none() {
        exported = exported::take_header(&mut lines, settings)?;
    }
    if let Some((syntax, header)) = exported {
        return table::read(lines, syntax, Some(&header), settings, notes, emit);
    }
    if detect::is_json(lines.head(), settings) {
        return json::read(lines, settings, notes, emit);
    }
    let sample = lines.sample()?;
    match detect::layout(&sample, settings, notes)? {
        Layout::Env => env::read(lines, settings, emit),
        Layout::Table(delimiter) => {
            let syntax = Syntax::new(delimiter, settings);
            let header = table::take_header(&mut lines, &sample, syntax, settings, notes)?;
            table::read(lines, syntax, header.as_ref(), settings, notes, emit)
        }
    }
}
