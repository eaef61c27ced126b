//! Each thread's virtual machine, the scripts loaded into it, and one run of a script.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bstr::{BStr, BString};
use foldhash::fast::RandomState;
use mlua::chunk::ChunkMode;
use mlua::{Either, Function, Lua, Table, Value};
use tracing::Level;

use super::compile::{CHUNK_NAME, Script, Sha};
use super::convert::{Fields, Writer};
use super::errors::{self, Catcher};
use super::run::{Host, Limits, Run, Stop};
use super::{libs, sandbox};

/// A machine that has grown past this, in its heap or in bytecode, is replaced with a fresh one.
const WORTH_KEEPING: usize = 16 << 20;
const MOST_LOADED: usize = 4096;

struct Vm {
    lua: Lua,
    catcher: Catcher,
    fields: Rc<Fields>,
}

/// A script that is ready to run on this thread.
pub struct Loaded {
    pub script: Arc<Script>,
    function: Function,
    vm: Rc<Vm>,
}

/// Finding a script here touches nothing that other threads write to.
struct Local {
    loaded: HashMap<Sha, Rc<Loaded>, RandomState>,
    bytecode: usize,
    vm: Rc<Vm>,
}

thread_local!(static LOCAL: RefCell<Option<Local>> = const { RefCell::new(None) });

/// How a script can end, other than with a reply.
pub enum Failure {
    /// It raised or returned this error. Its writes stand.
    Error(String),
    Stopped(Stop),
}

impl Vm {
    fn new() -> mlua::Result<Vm> {
        let lua = sandbox::new_lua()?;
        let (catcher, fields) = (Catcher::new(&lua)?, Rc::new(Fields::new(&lua)?));
        sandbox::furnish(&lua, &catcher, &fields)?;
        Ok(Vm { lua, catcher, fields })
    }
}

impl Loaded {
    /// This thread's copy of a script that is in the cache.
    #[inline]
    pub fn find(sha: Sha) -> Option<Rc<Loaded>> {
        let loaded = LOCAL.with_borrow(|local| local.as_ref()?.loaded.get(&sha).cloned());
        let loaded = loaded.filter(|loaded| !loaded.script.is_forgotten.load(Relaxed));
        loaded.inspect(|loaded| loaded.script.mark_used())
    }

    /// Loads a script into this thread's machine. Fails with the error to give.
    pub fn new(script: Arc<Script>) -> Result<Rc<Loaded>, String> {
        let load = |slot: &mut Option<Local>| -> mlua::Result<_> {
            slot.take_if(|local| {
                local.loaded.len() == MOST_LOADED || local.bytecode > WORTH_KEEPING
            });
            let local = match slot {
                Some(local) => local,
                None => slot.insert(Local {
                    loaded: HashMap::default(),
                    bytecode: 0,
                    vm: Rc::new(Vm::new()?),
                }),
            };
            let (lua, bytecode) = (&local.vm.lua, &script.bytecode[..]);
            let chunk = lua.load(bytecode).set_name(format!("={CHUNK_NAME}"));
            let function = chunk.set_mode(ChunkMode::Binary).into_function()?;
            local.bytecode += bytecode.len();
            let loaded = Rc::new(Loaded { script, function, vm: Rc::clone(&local.vm) });
            local.loaded.insert(loaded.script.sha, Rc::clone(&loaded));
            Ok(loaded)
        };
        LOCAL.with_borrow_mut(load).map_err(|cause| format!("ERR cannot load the script: {cause}"))
    }

    /// Runs the script, and writes its reply through the host.
    pub fn run<'w>(
        &self,
        host: &mut dyn Host,
        limits: &Limits,
        keys: impl Iterator<Item = &'w [u8]>,
        args: impl Iterator<Item = &'w [u8]>,
    ) -> Result<(), Failure> {
        let (Vm { lua, catcher, .. }, script) = (&*self.vm, &*self.script);
        libs::reset(lua);
        let mut run = Run::new(limits);
        // Under a limit, mlua makes a protected call of each allocation that it asks for.
        let limit = lua.used_memory() + limits.memory;
        let result = run.enter(host, || {
            let (keys, args) = (strings(lua, keys)?, strings(lua, args)?);
            lua.set_memory_limit(limit)?;
            catcher.call_script(&self.function, &keys, &args)
        });
        // Reading the reply must not fail for lack of memory. Luau always has a limit to set.
        _ = lua.set_memory_limit(0);
        let outcome = match run.stop {
            Some(stop) => Err(Failure::Stopped(stop)),
            None => self.reply(&result, &mut run, host, limits),
        };
        let is_last_try = match outcome {
            Err(Failure::Stopped(stop)) => limits.are_final && stop != Stop::Busy,
            _ => true,
        };
        if is_last_try {
            run.log.iter().for_each(|(level, line)| log(*level, script.sha, line));
        }
        // The collector waits for the heap to double, so a large one would leave the next script
        // no room for its garbage.
        let most = if limits.are_final { limits.memory / 2 } else { usize::MAX };
        if lua.used_memory() > most.min(WORTH_KEEPING) {
            LOCAL.take();
        }
        outcome
    }

    /// Writes the reply of a script that has ended by itself.
    #[inline]
    fn reply(
        &self,
        result: &mlua::Result<(bool, Value)>,
        run: &mut Run,
        host: &mut dyn Host,
        limits: &Limits,
    ) -> Result<(), Failure> {
        let (fields, sha) = (&*self.vm.fields, self.script.sha);
        let message = match result {
            Ok((true, value)) => match fields.error_in(value) {
                Some(message) => message,
                None => {
                    let mut writer = Writer::new(host.reply(), fields, run, limits.reply);
                    return writer.write(value, 0).map_err(Failure::Stopped);
                }
            },
            Ok((false, raised)) if !errors::is_out_of_memory(raised) => {
                errors::reply(raised, fields, sha, run.error_line)
            }
            // Around the script's own code, mlua fails only for lack of memory or stack.
            _ => return Err(Failure::Stopped(Stop::Memory)),
        };
        Err(Failure::Error(message))
    }
}

fn strings<'w>(lua: &Lua, words: impl Iterator<Item = &'w [u8]>) -> mlua::Result<Table> {
    const QUICK_TO_COPY: usize = 256;
    // mlua pushes an owned string directly, and takes a longer way for a borrowed one.
    let either = |word: &'w [u8]| match word.len() {
        ..QUICK_TO_COPY => Either::Left(BString::from(word)),
        _ => Either::Right(BStr::new(word)),
    };
    lua.create_sequence_from(words.map(either))
}

fn log(level: Level, sha: Sha, line: &str) {
    match level {
        Level::WARN => tracing::warn!("script {sha}: {line}"),
        Level::INFO => tracing::info!("script {sha}: {line}"),
        _ => tracing::debug!("script {sha}: {line}"),
    }
}
