//! The small text files that flags name.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

/// Up to `most` bytes of the file, without the byte-order mark that an editor may add.
pub fn read_text(path: &Path, most: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(most).read_to_end(&mut bytes)?;
    Ok(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).to_vec())
}
