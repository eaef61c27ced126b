//! Makes Lua's allocator, hook and collector follow the allowance of the run under way.
//!
//! Lua's collector is switched off, and runs only in [`collect`]. It calls a finalizer for each error
//! that came from Rust, and at the limit on nested calls that raises an error. From an allocation
//! inside mlua, which does not expect it, the error would jump over Rust's frames and corrupt memory.

use mlua::state::{GcIncParams, GcMode};
use mlua::{Error, HookTriggers, Lua, LuaString, Result, VmState};

use super::run::{self, stop, with_run};

/// How far past its limit, or its reservation, a script can get before [`build`] notices.
const MOST_OVERSHOOT: usize = 64 << 10;
/// Below this size a table cannot overflow, which would be an error other than lack of memory.
const MOST_UNPROTECTED: usize = 256 << 20;
/// Lua's step multiplier. One step then goes through about 100 kB.
const COLLECTOR_STEP: i32 = 10_000;

/// Stops the collector of a new machine from running by itself.
pub(super) fn take_over_collector(lua: &Lua) {
    let steps = GcIncParams::default().step_multiplier(COLLECTOR_STEP);
    lua.gc_set_mode(GcMode::Incremental(steps));
    lua.gc_stop();
}

/// Sets the allocator and the hook for the heap's present size, collects garbage if that is due, and
/// checks the memory limit. It may wait for other scripts to give memory back.
#[inline]
pub(super) fn fit(lua: &Lua) -> Result<()> {
    let used = lua.used_memory();
    let needs_more = with_run(|run| {
        let has_grown = run.allowance.keep_ahead_of(used);
        // The allocator's limit is lifted at times, so it is set even if it has not changed.
        lua.set_memory_limit(run.allowance.ceiling).map(|_| {
            has_grown
                || run.allowance.interval != run.tuning.hook_interval
                || used > run.tuning.collect_at.min(run.allowance.end)
        })
    })?;
    if needs_more { refit(lua, used) } else { Ok(()) }
}

#[inline(never)]
fn refit(lua: &Lua, used: usize) -> Result<()> {
    let (is_due, is_over) = with_run(|run| -> Result<_> {
        if run.tuning.hook_interval != run.allowance.interval {
            set_hook(lua, run.allowance.interval)?;
            run.tuning.hook_interval = run.allowance.interval;
        }
        Ok((used > run.tuning.collect_at, used > run.allowance.end))
    })?;
    if is_over {
        return Err(run_out());
    }
    run::reserve(0)?;
    if is_due {
        collect(lua, with_run(|run| run.allowance.collects_in_steps()))?;
    }
    Ok(())
}

/// Coroutines inherit a global hook, and `lua_edits.rs` passes its interval between them.
fn set_hook(lua: &Lua, interval: u32) -> Result<()> {
    lua.set_global_hook(HookTriggers::new().every_nth_instruction(interval), |lua, _| {
        run::check().and_then(|()| fit(lua)).map(|()| VmState::Continue)
    })
}

/// Stops a script that has filled the heap.
#[cold]
pub(super) fn run_out() -> Error {
    stop(with_run(|run| run.allowance.shortage()))
}

/// Does a whole collection, or one step of it. Says whether it has finished.
#[cold]
pub(super) fn collect(lua: &Lua, is_one_step: bool) -> Result<bool> {
    // The collector allocates when it shrinks its tables.
    let limit = lua.set_memory_limit(0)?;
    let outcome = if is_one_step { lua.gc_step() } else { lua.gc_collect().map(|()| true) };
    lua.gc_stop();
    lua.set_memory_limit(limit)?;
    // It fails only at the limit on nested calls, and the next one makes up for it.
    let has_finished = outcome.unwrap_or(true);
    if has_finished {
        let live = lua.used_memory();
        with_run(|run| run.tuning.collect_at = run.allowance.next_collection(live));
    }
    Ok(has_finished)
}

/// Makes Lua values of at most `most` bytes, which may pass the allowance. `make` must run none of
/// the script's code.
///
/// Under a limit, mlua makes a protected call of each allocation, which costs more than the
/// allocation does. So the limit is lifted for values that are sure to fit, and checked afterwards.
#[inline]
pub(super) fn build<T>(lua: &Lua, most: usize, make: impl FnOnce() -> Result<T>) -> Result<T> {
    let is_large = most > MOST_OVERSHOOT;
    lua.set_memory_limit(if is_large { make_room(most)? } else { 0 })?;
    let built = make();
    fit(lua)?;
    if is_large {
        run::reserve(0)?;
    }
    built
}

/// Reserves memory for a large value. Gives the allocator's limit while it is built, or 0 for none.
#[cold]
fn make_room(most: usize) -> Result<usize> {
    let (ceiling, end) = with_run(|run| (run.allowance.ceiling, run.allowance.end));
    run::reserve(most.min(end - ceiling))?;
    Ok(if most <= (end - ceiling).min(MOST_UNPROTECTED) { 0 } else { end })
}

#[inline]
pub(super) fn string(lua: &Lua, bytes: &[u8]) -> Result<LuaString> {
    build(lua, bytes.len(), || lua.create_string(bytes))
}
