//! The words of a command.

use std::io::Read;

/// The server's default limit on a request. It keeps input without end from filling the memory.
const MAX_SIZE: u64 = 512 << 20;

pub fn is_command(words: &[Vec<u8>], name: &str) -> bool {
    words.first().is_some_and(|first| first.eq_ignore_ascii_case(name.as_bytes()))
}

pub fn read_argument(input: impl Read) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    input.take(MAX_SIZE).read_to_end(&mut bytes).map_err(|error| error.to_string())?;
    if bytes.len() as u64 == MAX_SIZE {
        return Err(format!("it is longer than {} MiB", MAX_SIZE >> 20));
    }
    Ok(bytes)
}
