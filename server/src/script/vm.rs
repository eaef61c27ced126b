//! Each thread's virtual machine, the scripts loaded into it, and one run of a script.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::fast::RandomState;
use mlua::{Function, Lua, LuaOptions, RegistryKey, StdLib, Value};
use tracing::Level;

use super::allowance::{Allowance, Tuning};
use super::compile::{Compiler, Script};
use super::fields::ReplyFields;
use super::host::{Host, Limits, Stop};
use super::reservation::Reservation;
use super::run::{self, ScriptRun};
use super::sandbox::Sandbox;
use super::settings::LibrarySettings;
use super::sha::Sha;
use super::to_reply::LuaToReply;
use super::{errors, heap};

/// A machine that has grown past this, in its heap or in scripts' text, is replaced with a fresh one.
const WORTH_KEEPING: usize = 16 << 20;
/// A script on the blocking pool leaves no more garbage than this, since its thread may then idle.
const MOST_LEFT_BEHIND: usize = 1 << 20;
const MOST_LOADED: usize = 4096;

struct Vm {
    lua: Lua,
    compiler: Compiler,
    sandbox: Sandbox,
    fields: Rc<ReplyFields>,
    tuning: Cell<Tuning>,
}

/// A script that is ready to run on this thread.
pub struct Loaded {
    pub script: Arc<Script>,
    /// mlua can hold only 9,900 values directly, and one `redis.call` may need most of them.
    function: RegistryKey,
    vm: Rc<Vm>,
}

/// The scripts in this thread's machine. Finding one here touches nothing that other threads write to.
struct ThreadScripts {
    loaded: HashMap<Sha, Rc<Loaded>, RandomState>,
    /// The length of their texts together.
    text: usize,
    vm: Rc<Vm>,
}

thread_local!(static LOCAL: RefCell<Option<ThreadScripts>> = const { RefCell::new(None) });

/// How a script can end, other than with a reply.
pub enum Failure {
    /// It raised or returned this error. Its writes stand.
    Error(String),
    Stopped(Stop),
}

impl Vm {
    fn new() -> mlua::Result<Vm> {
        // The basic functions and `coroutine` are always there.
        let lua = Lua::new_with(StdLib::MATH | StdLib::STRING | StdLib::TABLE, LuaOptions::new())?;
        let (compiler, fields) = (Compiler::new(&lua)?, Rc::new(ReplyFields::new(&lua)?));
        let sandbox = Sandbox::new(&lua, &fields)?;
        heap::take_over_collector(&lua);
        Ok(Vm { lua, compiler, sandbox, fields, tuning: Cell::default() })
    }

    /// Lua doubles its table of strings when a new one overfills it. If that takes more than a first
    /// allowance, it would stop every script that makes a string. So one is made here, with no limit.
    #[cold]
    fn grow_full_string_table(&self) {
        _ = self.lua.create_string(rand::random::<[u8; 16]>());
    }

    /// Frees all that the last script has left.
    #[cold]
    fn clean(&self) {
        // With no memory limit and no calls under way, neither of these can fail.
        _ = self.sandbox.forget_arguments();
        _ = self.lua.gc_collect();
        self.lua.gc_stop();
        self.tuning.set(Tuning { collect_at: Tuning::default().collect_at, ..self.tuning.get() });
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

    /// Compiles this thread's copy of a script that is in the cache. Fails with the error to give.
    pub fn copy(script: Arc<Script>) -> Result<Rc<Loaded>, String> {
        Loaded::add(|vm| Ok((vm.compiler.function(&script.body)?, script)))
    }

    /// Compiles a new script, which `share` puts in the cache. Fails with the error to give.
    pub fn compile(
        sha: Sha,
        text: &[u8],
        share: impl FnOnce(Script) -> Arc<Script>,
    ) -> Result<Rc<Loaded>, String> {
        Loaded::add(|vm| {
            let (script, function) = vm.compiler.script(sha, text)?;
            Ok((function, share(script)))
        })
    }

    fn add(
        compile: impl FnOnce(&Vm) -> Result<(Function, Arc<Script>), String>,
    ) -> Result<Rc<Loaded>, String> {
        let cannot_load = |cause| format!("ERR cannot load the script: {cause}");
        let mut local = match LOCAL.take().filter(|local| local.loaded.len() < MOST_LOADED) {
            Some(local) => local,
            None => {
                let vm = Rc::new(Vm::new().map_err(cannot_load)?);
                ThreadScripts { loaded: HashMap::default(), text: 0, vm }
            }
        };
        let loaded = compile(&local.vm).and_then(|(function, script)| {
            let function = local.vm.sandbox.admit(function).map_err(cannot_load)?;
            let function = local.vm.lua.create_registry_value(function).map_err(cannot_load)?;
            local.text += script.size();
            let loaded = Rc::new(Loaded { script, function, vm: Rc::clone(&local.vm) });
            local.loaded.insert(loaded.script.sha, Rc::clone(&loaded));
            Ok(loaded)
        });
        if local.text.max(local.vm.lua.used_memory()) <= WORTH_KEEPING {
            LOCAL.set(Some(local));
        }
        loaded
    }

    /// Runs the script, and writes its reply through the host.
    pub fn run<'w>(
        &self,
        host: &mut dyn Host,
        limits: &Limits,
        keys: impl ExactSizeIterator<Item = &'w [u8]> + Clone,
        args: impl ExactSizeIterator<Item = &'w [u8]> + Clone,
    ) -> Result<(), Failure> {
        let (Vm { lua, sandbox, tuning, .. }, script) = (&*self.vm, &*self.script);
        let size_before = lua.used_memory();
        let allowance = Allowance::new(size_before, script.size(), limits);
        let settings = LibrarySettings::new(script.json_use);
        let mut run = ScriptRun::new(limits, allowance, tuning.get(), settings);
        if limits.are_final {
            run.reservation = Some(Reservation::new(host.memory_total(), limits.memory));
        }
        let result = run.enter(host, || {
            if limits.grows_at_once {
                run::reserve(0)?;
            }
            sandbox.run(lua, &self.function, keys, args)
        });
        // Reading the reply must not fail for lack of memory. mlua's allocator takes any limit.
        _ = lua.set_memory_limit(0);
        tuning.set(run.tuning);
        let outcome = match run.stop {
            Some(stop) => Err(Failure::Stopped(stop)),
            None => self.reply(&result, &mut run, host, limits),
        };
        let is_last_try = match outcome {
            Err(Failure::Stopped(stop)) => {
                limits.are_final && !matches!(stop, Stop::Busy | Stop::GrewAtOnce)
            }
            _ => true,
        };
        if is_last_try {
            for (level, line) in &run.log {
                log(*level, script.sha, line);
            }
        }
        drop(result);
        if matches!(outcome, Err(Failure::Stopped(Stop::GrewAtOnce))) {
            self.vm.grow_full_string_table();
        }
        let most_left = size_before + MOST_LEFT_BEHIND;
        if limits.are_final && lua.used_memory() > most_left {
            self.vm.clean();
        }
        // Lua's stacks and its table of strings shrink slowly, so a collection may not be enough.
        let most = if limits.are_final { most_left } else { usize::MAX };
        if lua.used_memory() > most.min(WORTH_KEEPING) {
            LOCAL.take();
        }
        outcome
    }

    /// Writes the reply of a script that has ended by itself.
    #[inline]
    fn reply(
        &self,
        result: &mlua::Result<(Value, bool)>,
        run: &mut ScriptRun,
        host: &mut dyn Host,
        limits: &Limits,
    ) -> Result<(), Failure> {
        let (fields, sha) = (&*self.vm.fields, self.script.sha);
        let message = match result {
            Ok((value, true)) => match fields.error_in(value) {
                Some(message) => message,
                None => {
                    let mut writer = LuaToReply::new(host.reply(), fields, run, limits.reply);
                    return writer.write(value, 0).map_err(Failure::Stopped);
                }
            },
            Ok((raised, false)) => errors::reply(raised, fields, sha, run.error_line),
            // Around the script's own code, mlua fails only for lack of memory or stack.
            Err(_) => return Err(Failure::Stopped(run.allowance.shortage())),
        };
        Err(Failure::Error(message))
    }
}

fn log(level: Level, sha: Sha, line: &str) {
    match level {
        Level::WARN => tracing::warn!("script {sha}: {line}"),
        Level::INFO => tracing::info!("script {sha}: {line}"),
        _ => tracing::debug!("script {sha}: {line}"),
    }
}

#[cfg(test)]
mod tests {
    use std::iter;
    use std::time::Duration;

    use super::*;
    use crate::script::stub_host::StubHost;

    #[test]
    fn a_full_table_of_strings_stops_only_one_script() {
        let load = |text: &str| {
            Loaded::compile(Sha::of(text.as_bytes()), text.as_bytes(), Arc::new).unwrap()
        };
        // The table has 32,768 places, and as many again take more than a first allowance.
        let constants: String = (0..32_000).map(|n| format!("'s{n}',")).collect();
        let (_large, small) = (load(&format!("return {{{constants}}}")), load("return 1"));
        let limits = Limits {
            time: Duration::from_secs(600),
            memory: 4 << 20,
            reply: 1 << 20,
            are_final: false,
            grows_at_once: false,
        };
        let stops = (0..1000).filter(|n| {
            let word = n.to_string();
            let args = iter::once(word.as_bytes());
            small.run(&mut StubHost::default(), &limits, iter::empty(), args).is_err()
        });
        assert_eq!(stops.count(), 1);
    }
}
