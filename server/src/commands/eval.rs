//! Commands that run scripts, and look after the cache of them.

use std::rc::Rc;

use super::prelude::*;
use super::{catalog, databases};
use crate::exec::script_host::{self, ScriptMode};
use crate::script::{Loaded, Origin, Sha};

const EVAL: Flags = RUNS_SCRIPT | REPEATABLE | NO_SCRIPT;

#[rustfmt::skip]
pub const ROWS: &[Command] = &[
    Scripts.command("eval", "script key-count [key ...] [argument ...]", EVAL, |cx, request| eval(cx, request, ScriptMode::ReadWrite))
        .help("Run a Lua script as one step",
            "What the Lua script returns. The server keeps the script for `EVALSHA`.", "the script and its commands"),
    Scripts.command("evalsha", "sha1 key-count [key ...] [argument ...]", EVAL, |cx, request| evalsha(cx, request, ScriptMode::ReadWrite))
        .help("Run a script that the server has",
            "As `EVAL`, or `NOSCRIPT` if the server does not have that script", "the script and its commands"),
    Scripts.command("eval_ro", "script key-count [key ...] [argument ...]", EVAL | READ, |cx, request| eval(cx, request, ScriptMode::ReadOnly))
        .help("Run a script that may not write",
            "As `EVAL`, but a command that writes or publishes gives an error", "the script and its commands"),
    Scripts.command("evalsha_ro", "sha1 key-count [key ...] [argument ...]", EVAL | READ, |cx, request| evalsha(cx, request, ScriptMode::ReadOnly))
        .help("Run a script that the server has, and that may not write",
            "As `EVALSHA` and `EVAL_RO`", "the script and its commands"),
    catalog::container(Scripts, "script", "Load, forget and stop scripts", &[
        Scripts.command("script|load", "script", NO_SCRIPT, load)
            .help("Keep a script for EVALSHA, and get its SHA-1", "Its SHA-1, without running it", "its length"),
        Scripts.command("script|exists", "sha1 [sha1 ...]", NO_SCRIPT | REPEATABLE, exists)
            .help("Say which scripts the server has", "1 or 0 for each", "1 for each"),
        Scripts.command("script|flush", "[ASYNC|SYNC]", NO_SCRIPT, flush)
            .help("Forget all scripts", "`OK`; forgets every script", "the scripts"),
        Scripts.command("script|kill", "", NO_SCRIPT | FAST, kill)
            .help("Stop and undo the scripts that are running",
                "`OK`; stops and undoes every script that is running and has taken over a millisecond, but none that waits for a thread. `NOTBUSY` if there is \
                 none.",
                "1"),
        catalog::help_row(Scripts, "script|help"),
    ]),
];

fn require_scripts(cx: &Context) -> Outcome {
    if cx.shared.config.scripts.no_scripts {
        return Err(error("ERR scripts are turned off on this server (--no-scripts)"));
    }
    Ok(())
}

fn check_key_count(request: &Request) -> Outcome {
    match usize::try_from(request.integer(2)?) {
        Ok(count) if count == request.keys.len() => Ok(()),
        Ok(_) => Err(error("ERR Number of keys can't be greater than number of args")),
        Err(_) => Err(error("ERR Number of keys can't be negative")),
    }
}

fn eval(cx: &mut Context, request: &Request, mode: ScriptMode) -> Outcome {
    require_scripts(cx)?;
    check_key_count(request)?;
    let (text, sha) = (request.word(1), Sha::of(request.word(1)));
    let loaded = find(cx, sha, || compile(cx, sha, text, Origin::Eval))?;
    script_host::run(cx, request, &loaded, mode)
}

fn evalsha(cx: &mut Context, request: &Request, mode: ScriptMode) -> Outcome {
    let unknown = || error("NOSCRIPT No matching script. Please use EVAL.");
    require_scripts(cx)?;
    let sha = Sha::parse(request.word(1)).ok_or_else(unknown)?;
    check_key_count(request)?;
    let loaded = find(cx, sha, || Err(unknown()))?;
    script_host::run(cx, request, &loaded, mode)
}

/// Looks for a script on this thread, and then in the cache.
#[inline]
fn find(
    cx: &Context,
    sha: Sha,
    otherwise: impl FnOnce() -> Outcome<Rc<Loaded>>,
) -> Outcome<Rc<Loaded>> {
    if let Some(loaded) = Loaded::find(sha) {
        return Ok(loaded);
    }
    let Some(script) = cx.shared.scripts.get(sha) else { return otherwise() };
    if !script.is_quick_to_compile {
        cx.access.require_blocking()?;
    }
    Loaded::copy(script).map_err(error)
}

fn compile(cx: &Context, sha: Sha, text: &[u8], origin: Origin) -> Outcome<Rc<Loaded>> {
    const QUICK_TO_COMPILE: usize = 8 << 10;
    if text.len() > QUICK_TO_COMPILE {
        cx.access.require_blocking()?;
    }
    Loaded::compile(sha, text, |script| cx.shared.scripts.insert(script, origin)).map_err(error)
}

fn load(cx: &mut Context, request: &Request) -> Outcome {
    require_scripts(cx)?;
    let (text, sha) = (request.word(2), Sha::of(request.word(2)));
    compile(cx, sha, text, Origin::Load)?;
    cx.reply.bytes(sha.to_string().as_bytes())
}

fn exists(cx: &mut Context, request: &Request) -> Outcome {
    require_scripts(cx)?;
    cx.reply.array(request.len() - 2);
    request.words_from(2).try_for_each(|hex| {
        cx.reply_integer(Sha::parse(hex).and_then(|sha| cx.shared.scripts.get(sha)).is_some())
    })
}

fn flush(cx: &mut Context, request: &Request) -> Outcome {
    require_scripts(cx)?;
    if !databases::is_flush_mode(request.words_from(2)) {
        return Err(error("ERR SCRIPT FLUSH only support SYNC|ASYNC option"));
    }
    cx.shared.scripts.flush();
    cx.reply_ok()
}

fn kill(cx: &mut Context, _: &Request) -> Outcome {
    require_scripts(cx)?;
    if !cx.shared.running_scripts.kill() {
        return Err(error("NOTBUSY No scripts in execution right now."));
    }
    cx.reply_ok()
}
