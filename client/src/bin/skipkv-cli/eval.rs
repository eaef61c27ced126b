//! `--eval`: a Lua file as an `EVAL` command.

use std::fs::File;
use std::path::Path;

use crate::failure::Failure;
use crate::words::read_argument;

/// `words` are the keys and, after a comma that stands alone, the arguments.
pub fn command(file: &Path, mut words: Vec<Vec<u8>>) -> Result<Vec<Vec<u8>>, Failure> {
    let source = read(file)
        .map_err(|cause| Failure::Unusable(format!("cannot read {}: {cause}", file.display())))?;
    let comma = words.iter().position(|word| word == b",");
    let keys = comma.unwrap_or(words.len());
    if let Some(comma) = comma {
        words.remove(comma);
    }
    words.splice(..0, ["EVAL".into(), source, keys.to_string().into()]);
    Ok(words)
}

fn read(file: &Path) -> Result<Vec<u8>, String> {
    let source = read_argument(File::open(file).map_err(|error| error.to_string())?)?;
    match &source[..] {
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] => {
            Err("it is in UTF-16 and must be saved as UTF-8".into())
        }
        [0xef, 0xbb, 0xbf, text @ ..] => Ok(text.into()),
        _ => Ok(source),
    }
}
