//! Finds the line of the script that an error comes from.

use mlua::Lua;

/// What errors call a script.
pub(super) const CHUNK_NAME: &str = "user_script";
/// The chunk name of the sandbox's own Lua code.
pub(super) const OWN_CHUNK: &str = "[skipkv]";
/// How far up the stack the script's own line is looked for.
const MOST_LEVELS: usize = 16;

enum StackFrame {
    Script(usize),
    Sandbox,
    /// A function that is not written in Lua, or one that a tail call has replaced.
    Other,
}

fn frame(lua: &Lua, level: usize) -> Option<StackFrame> {
    lua.inspect_stack(level, |frame| {
        match (frame.current_line(), frame.source().short_src.as_deref()) {
            (Some(line), Some(CHUNK_NAME)) => StackFrame::Script(line),
            (_, Some(OWN_CHUNK)) => StackFrame::Sandbox,
            _ => StackFrame::Other,
        }
    })
}

/// What Lua puts before a message, if it is the script that runs at this level of the stack. The
/// sandbox's functions are passed over.
pub(super) fn position(lua: &Lua, level: usize) -> String {
    let mut frames = (level..MOST_LEVELS).map_while(|level| frame(lua, level));
    match frames.find(|frame| !matches!(frame, StackFrame::Sandbox)) {
        Some(StackFrame::Script(line)) => format!("{CHUNK_NAME}:{line}: "),
        _ => String::new(),
    }
}

/// The line that the innermost of the script's own functions has reached.
pub(super) fn script_line(lua: &Lua) -> Option<usize> {
    let line = |frame| if let StackFrame::Script(line) = frame { Some(line) } else { None };
    (0..MOST_LEVELS).map_while(|level| frame(lua, level)).find_map(line)
}
