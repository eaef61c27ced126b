//! The password, of which only a digest is kept.

use std::os::unix::ffi::OsStringExt;
use std::path::Path;

use parking_lot::Mutex;
use ring::digest::{Digest, SHA256, digest};
use subtle::ConstantTimeEq;

use crate::StartError;
use crate::config::{Config, read_text};

/// Well within what a client may send before it has authenticated.
const LONGEST: usize = 4096;

pub struct Password(Mutex<Digest>);

impl Password {
    /// Reads the password, and makes sure that a server open to the network has one.
    pub fn load(config: &Config) -> Result<Option<Password>, StartError> {
        const VARIABLE: &str = "SKIPKV_PASSWORD";
        let digest = match (&config.security.password_file, std::env::var_os(VARIABLE)) {
            (Some(path), _) => digest_of_file(path)?,
            (None, Some(password)) => checked_digest(VARIABLE, &password.into_vec())?,
            (None, None) => return refuse_if_exposed(config).map(|()| None),
        };
        Ok(Some(Password(Mutex::new(digest))))
    }

    /// A failure changes nothing. Clients that have given the old password stay logged in.
    pub fn reload(&self, path: &Path) -> Result<(), StartError> {
        digest_of_file(path).map(|digest| *self.0.lock() = digest)
    }

    /// Comparing digests takes the same time whatever the password's bytes and length.
    pub fn matches(&self, given: &[u8]) -> bool {
        let right = *self.0.lock();
        digest(&SHA256, given).as_ref().ct_eq(right.as_ref()).into()
    }
}

fn refuse_if_exposed(config: &Config) -> Result<(), StartError> {
    match config.hosts().iter().find(|host| !host.ip.to_canonical().is_loopback()) {
        Some(host) if !config.security.allow_no_password => Err(StartError(format!(
            "--bind {} lets other machines in; give a --password-file, or say --allow-no-password",
            host.ip
        ))),
        _ => Ok(()),
    }
}

fn digest_of_file(path: &Path) -> Result<Digest, StartError> {
    checked_digest(&format!("--password-file {path:?}"), &read_file(path)?)
}

fn checked_digest(source: &str, password: &[u8]) -> Result<Digest, StartError> {
    if password.is_empty() || password.len() > LONGEST {
        Err(StartError(format!("{source} must hold a password of 1 to {LONGEST} bytes")))
    } else if password.iter().any(|byte| b"\0\r\n".contains(byte)) {
        Err(StartError(format!("{source} must hold the password as one line of UTF-8")))
    } else {
        Ok(digest(&SHA256, password))
    }
}

/// The file without the byte-order mark and line endings that an editor adds.
fn read_file(path: &Path) -> Result<Vec<u8>, StartError> {
    let mut bytes = read_text(path, 2 * LONGEST as u64)
        .map_err(|cause| StartError(format!("cannot read --password-file {path:?}: {cause}")))?;
    while bytes.pop_if(|byte| b"\r\n".contains(byte)).is_some() {}
    Ok(bytes)
}
