//! A script's text, its name, and its bytecode.

use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use mlua::chunk::Compiler;
use sha1::{Digest, Sha1};

use crate::config::size_text;

/// What errors call a script.
pub(super) const CHUNK_NAME: &str = "user_script";
/// The compiler cannot be interrupted, and `--script-memory` does not reach it.
const LONGEST_SOURCE: usize = 4 << 20;
/// Goes before a script's first line. As locals, these two need not be written into the globals.
/// It also keeps a script from being taken for bytecode.
const PROLOGUE: &[u8] = b"local KEYS, ARGV = ...; ";

/// A script's name: the SHA-1 of its text, in lower-case hexadecimal digits.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Sha([u8; 40]);

impl Sha {
    pub fn of(text: &[u8]) -> Sha {
        let digest = Sha1::digest(text);
        let digit = |at: usize| digest[at / 2] >> (4 - at % 2 * 4) & 0xf;
        Sha(std::array::from_fn(|at| b"0123456789abcdef"[usize::from(digit(at))]))
    }

    /// Takes any word of the right length, in either case. One that is no hash names no script.
    #[inline]
    pub fn parse(word: &[u8]) -> Option<Sha> {
        let mut digits: [u8; 40] = word.try_into().ok()?;
        digits.make_ascii_lowercase();
        Some(Sha(digits))
    }
}

impl fmt::Display for Sha {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.escape_ascii().fmt(f)
    }
}

/// What a first line such as `#!lua flags=no-writes` declares.
#[derive(Clone, Copy, Default)]
pub struct Flags {
    pub no_writes: bool,
    pub allow_oom: bool,
}

pub struct Script {
    pub sha: Sha,
    /// `None` without such a line.
    pub flags: Option<Flags>,
    /// Its last run was too much for a worker, so the next need not try there.
    pub is_slow: AtomicBool,
    pub(super) bytecode: Vec<u8>,
    /// It has been asked for since the cache last looked.
    pub(super) is_used: AtomicBool,
    /// It has left the cache, so threads must drop their copies.
    pub(super) is_forgotten: AtomicBool,
}

impl Script {
    /// Of its bytecode.
    pub fn size(&self) -> usize {
        self.bytecode.len()
    }

    /// Writes only if it must, since other threads read the same cache line.
    #[inline]
    pub(super) fn mark_used(&self) {
        if !self.is_used.load(Relaxed) {
            self.is_used.store(true, Relaxed);
        }
    }

    /// Fails with the error to give.
    pub fn compile(sha: Sha, text: &[u8]) -> Result<Script, String> {
        if text.len() > LONGEST_SOURCE {
            let limit = size_text(LONGEST_SOURCE);
            return Err(format!("ERR a script is larger than the limit of {limit}"));
        }
        let (flags, body) = split_shebang(text)?;
        // A call to a built-in function skips the globals, where these have been replaced.
        let compiler = Compiler::new().set_disabled_builtins(["tostring", "pcall", "xpcall"]);
        let bytecode = compiler.compile([PROLOGUE, body].concat()).map_err(|error| {
            let cause = match error {
                mlua::Error::SyntaxError { message, .. } => message,
                other => other.to_string(),
            };
            format!("ERR Error compiling script (new function): {CHUNK_NAME}:{cause:.512}")
        })?;
        let (is_slow, is_used, is_forgotten) = Default::default();
        Ok(Script { sha, flags, is_slow, bytecode, is_used, is_forgotten })
    }
}

/// The body keeps the shebang's line break, so that its lines keep their numbers.
fn split_shebang(text: &[u8]) -> Result<(Option<Flags>, &[u8]), String> {
    if !text.starts_with(b"#!") {
        return Ok((None, text));
    }
    let (line, body) =
        text.split_at(memchr::memchr(b'\n', text).ok_or("ERR Invalid script shebang")?);
    let line = String::from_utf8_lossy(line);
    let (mut words, mut flags) = (line.split_ascii_whitespace(), Flags::default());
    if let Some(engine) = words.next().filter(|&engine| engine != "#!lua") {
        return Err(format!("ERR Unexpected engine in script shebang: {engine:.128}"));
    }
    for option in words {
        let unknown = || format!("ERR Unknown lua shebang option: {option:.128}");
        let list = option.strip_prefix("flags=").ok_or_else(unknown)?;
        for flag in list.split(',').filter(|_| !list.is_empty()) {
            match flag {
                "no-writes" => flags.no_writes = true,
                "allow-oom" => flags.allow_oom = true,
                "allow-stale" | "no-cluster" | "allow-cross-slot-keys" => {}
                _ => return Err(format!("ERR Unexpected flag in script shebang: {flag:.128}")),
            }
        }
    }
    Ok((Some(flags), body))
}
