//! The password, of which only a digest is kept.

use std::fs::File;
use std::io::Read;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;

use ring::digest::{Digest, SHA256, digest};
use subtle::ConstantTimeEq;

use crate::StartError;
use crate::config::Config;

/// Well within what a client may send before it has authenticated.
const LONGEST: usize = 4096;

pub struct Password(Digest);

impl Password {
    /// Reads the password, and makes sure that a server open to the network has one.
    pub fn load(config: &Config) -> Result<Option<Password>, StartError> {
        let (source, password) = match &config.security.password_file {
            Some(path) => (format!("--password-file {path:?}"), Some(read_file(path)?)),
            None => {
                let name = "SKIPKV_PASSWORD";
                (name.to_owned(), std::env::var_os(name).map(OsStringExt::into_vec))
            }
        };
        let exposed = !config.bind.to_canonical().is_loopback();
        match password {
            None if exposed && !config.security.allow_no_password => Err(StartError(format!(
                "--bind {} lets other machines in; give a --password-file, or say \
                 --allow-no-password",
                config.bind
            ))),
            None => Ok(None),
            Some(password) if password.is_empty() || password.len() > LONGEST => {
                Err(StartError(format!("{source} must hold a password of 1 to {LONGEST} bytes")))
            }
            Some(password) if password.iter().any(|byte| b"\0\r\n".contains(byte)) => {
                Err(StartError(format!("{source} must hold the password as one line of UTF-8")))
            }
            Some(password) => Ok(Some(Password(digest(&SHA256, &password)))),
        }
    }

    /// Comparing digests takes the same time whatever the password's bytes and length.
    pub fn matches(&self, given: &[u8]) -> bool {
        digest(&SHA256, given).as_ref().ct_eq(self.0.as_ref()).into()
    }
}

/// The file without the byte-order mark and line endings that an editor adds.
fn read_file(path: &Path) -> Result<Vec<u8>, StartError> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(2 * LONGEST as u64).read_to_end(&mut bytes))
        .map_err(|cause| StartError(format!("cannot read --password-file {path:?}: {cause}")))?;
    while bytes.pop_if(|byte| b"\r\n".contains(byte)).is_some() {}
    Ok(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).to_vec())
}
