//! Compiles a script's text to a Lua function, in bounded time.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use mlua::{Function, Lua, LuaString};

use super::position::CHUNK_NAME;
use super::settings::JsonUse;
use super::sha::Sha;
use super::timer::thread_time;
use crate::config::size_text;

/// `--script-memory` does not reach the compiler, whose memory is proportional to the text. This
/// also keeps the lexer's counts far from overflowing (CVE-2025-46819).
const LONGEST_SOURCE: usize = 4 << 20;
/// Some texts, such as a long chain of `or`, take the compiler quadratic time.
const LONGEST_COMPILE: Duration = Duration::from_secs(2);
const QUICK_COMPILE: Duration = Duration::from_millis(5);
/// The clock is read each time that the compiler has taken this much text.
const BYTES_PER_CHECK: usize = 2048;

/// What a first line such as `#!lua flags=no-writes` declares.
#[derive(Clone, Copy, Default)]
pub struct ShebangFlags {
    pub no_writes: bool,
    pub allow_oom: bool,
}

/// What all threads share of a script. Running it only reads this, and the alignment keeps other
/// objects, which are written often, out of its cache lines.
#[repr(align(128))]
pub struct Script {
    pub sha: Sha,
    /// It is `None` if the script has no `#!lua` line.
    pub flags: Option<ShebangFlags>,
    /// Its last run was too much for a worker, so the next need not try there.
    pub is_slow: AtomicBool,
    /// A worker can afford to compile its own copy.
    pub is_quick_to_compile: bool,
    pub(super) body: Arc<[u8]>,
    pub(super) json_use: JsonUse,
    /// It has been asked for since the cache last looked.
    pub(super) is_used: AtomicBool,
    /// It has left the cache, so threads must drop their copies.
    pub(super) is_forgotten: AtomicBool,
}

impl Script {
    /// The length of its text.
    pub fn size(&self) -> usize {
        self.body.len()
    }

    /// Writes only if it must, since other threads read the same cache line.
    #[inline]
    pub(super) fn mark_used(&self) {
        if !self.is_used.load(Relaxed) {
            self.is_used.store(true, Relaxed);
        }
    }
}

/// Compiles with Lua's `load`, which asks for the text in chunks and so can be cut short.
pub(super) struct Compiler {
    load: Function,
    read: Function,
    input: Rc<RefCell<SourceReader>>,
}

#[derive(Default)]
struct SourceReader {
    body: Arc<[u8]>,
    position: usize,
    /// The [`thread_time`] at which compiling is cut short.
    deadline: Duration,
}

impl Compiler {
    /// Call it before the sandbox removes `load`.
    pub fn new(lua: &Lua) -> mlua::Result<Compiler> {
        let input = Rc::new(RefCell::new(SourceReader::default()));
        let shared = Rc::clone(&input);
        let read =
            lua.create_function(move |lua, ()| lua.create_string(shared.borrow_mut().read()))?;
        Ok(Compiler { load: lua.globals().raw_get("load")?, read, input })
    }

    /// Compiles a script that is new to the server. Fails with the error to give.
    pub fn script(&self, sha: Sha, text: &[u8]) -> Result<(Script, Function), String> {
        if text.len() > LONGEST_SOURCE {
            let limit = size_text(LONGEST_SOURCE);
            return Err(format!("ERR a script is larger than the limit of {limit}"));
        }
        let (flags, body) = split_shebang(text)?;
        // Lua tells bytecode by its first byte, so after a space nothing can be taken for it.
        let body: Arc<[u8]> = [b" ", body].concat().into();
        let began = thread_time();
        let function = self.function(&body)?;
        let script = Script {
            sha,
            flags,
            is_slow: AtomicBool::new(false),
            is_quick_to_compile: thread_time() - began < QUICK_COMPILE,
            json_use: JsonUse::of(&body),
            body,
            is_used: AtomicBool::new(false),
            is_forgotten: AtomicBool::new(false),
        };
        Ok((script, function))
    }

    /// Compiles the body of a [`Script`]. Fails with the error to give.
    pub fn function(&self, body: &Arc<[u8]>) -> Result<Function, String> {
        assert!(body.starts_with(b" "), "a script's body could be taken for bytecode");
        let deadline = thread_time() + LONGEST_COMPILE;
        self.input.replace(SourceReader { body: Arc::clone(body), position: 0, deadline });
        // The collector must be off, since it does not know all that the parser holds (CVE-2025-49844).
        let loaded: mlua::Result<(Option<Function>, Option<LuaString>)> =
            self.load.call((&self.read, format!("@{CHUNK_NAME}")));
        let is_cut_short = self.input.take().position < body.len() && thread_time() > deadline;
        let cause = match loaded {
            _ if is_cut_short => format!("it takes more than {LONGEST_COMPILE:?} to compile"),
            Ok((Some(function), _)) => return Ok(function),
            Ok((None, message)) => message.map(|text| text.to_string_lossy()).unwrap_or_default(),
            Err(error) => error.to_string(),
        };
        Err(format!("ERR Error compiling script (new function): {cause:.512}"))
    }
}

impl SourceReader {
    /// The next chunk. An empty one ends the text, and is all that is left after the deadline.
    fn read(&mut self) -> &[u8] {
        let rest = &self.body[self.position..];
        if rest.is_empty() || self.position > 0 && thread_time() > self.deadline {
            return &[];
        }
        let chunk = &rest[..rest.len().min(BYTES_PER_CHECK)];
        self.position += chunk.len();
        chunk
    }
}

/// The body keeps the shebang's line break, so that its lines keep their numbers.
fn split_shebang(text: &[u8]) -> Result<(Option<ShebangFlags>, &[u8]), String> {
    if !text.starts_with(b"#!") {
        return Ok((None, text));
    }
    let (line, body) =
        text.split_at(memchr::memchr(b'\n', text).ok_or("ERR Invalid script shebang")?);
    let line = String::from_utf8_lossy(line);
    let (mut words, mut flags) = (line.split_ascii_whitespace(), ShebangFlags::default());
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
