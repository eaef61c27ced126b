//! The password, of which only a digest is kept.

use std::os::unix::ffi::OsStringExt;
use std::path::Path;

use parking_lot::Mutex;
use ring::digest::{Digest, SHA256, digest};
use subtle::ConstantTimeEq;

use super::{Config, read_text};
use crate::StartError;

/// This is well within what a client may send before it has authenticated.
const LONGEST: usize = 4096;

pub struct Password(Mutex<Digest>);

impl Password {
    #[cfg(feature = "fuzzing")]
    pub fn new(password: &[u8]) -> Password {
        Password(Mutex::new(digest(&SHA256, password)))
    }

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

    /// Reads the file again. A failure changes nothing. Clients that have given the old password stay logged in.
    pub fn reload(&self, path: &Path) -> Result<(), StartError> {
        digest_of_file(path).map(|digest| *self.0.lock() = digest)
    }

    /// The secret that members prove to each other that they know.
    pub fn digest(&self) -> Digest {
        *self.0.lock()
    }

    /// Comparing digests takes the same time whatever the password's bytes and length.
    pub fn matches(&self, given: &[u8]) -> bool {
        let right = self.digest();
        digest(&SHA256, given).as_ref().ct_eq(right.as_ref()).into()
    }
}

fn refuse_if_exposed(config: &Config) -> Result<(), StartError> {
    let bound = config.hosts().into_iter().find(|host| !host.ip.to_canonical().is_loopback());
    let member = config.cluster.members().find(|(_, address)| !address.is_loopback());
    let exposure = bound.map(|host| format!("--bind {} lets other machines in", host.ip));
    let exposure =
        exposure.or(member.map(|(_, at)| format!("{at} in --cluster is beyond loopback")));
    match exposure.filter(|_| !config.security.allow_no_password) {
        Some(exposure) => Err(StartError(format!(
            "{exposure}; give a --password-file, or say --allow-no-password"
        ))),
        None => Ok(()),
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
