//! The functions that change the settings of `cjson`. A change lasts until the script ends.
//!
//! Each function sets the arguments that are not nil, and returns the values then in force.

use std::ops::RangeInclusive;

use mlua::{IntoLua, IntoLuaMulti, Result, Value};

use crate::script::libs::args::LuaArgs;
use crate::script::libs::library::Library;
use crate::script::run::with_run;
use crate::script::settings::{JsonSettings, NonFinite};

const INT_MAX: usize = i32::MAX as usize;

pub fn current() -> JsonSettings {
    with_run(|run| run.settings.json)
}

pub fn fill(library: &Library) -> Result<()> {
    setter(library, "encode_sparse_array", 3, |args, settings| {
        Ok((
            set_flag(args, &mut settings.sparse_convert)?,
            set_integer(args, 2, 0..=INT_MAX, &mut settings.sparse_ratio)?,
            set_integer(args, 3, 0..=INT_MAX, &mut settings.sparse_safe)?,
        ))
    })?;
    setter(library, "encode_max_depth", 1, |args, settings| {
        set_integer(args, 1, 1..=INT_MAX, &mut settings.encode_depth)
    })?;
    setter(library, "decode_max_depth", 1, |args, settings| {
        set_integer(args, 1, 1..=INT_MAX, &mut settings.decode_depth)
    })?;
    setter(library, "encode_number_precision", 1, |args, settings| {
        set_integer(args, 1, 1..=14, &mut settings.precision)
    })?;
    setter(library, "encode_keep_buffer", 1, |args, settings| {
        set_flag(args, &mut settings.keep_buffer)
    })?;
    setter(library, "decode_invalid_numbers", 1, |args, settings| {
        set_flag(args, &mut settings.lax_numbers)
    })?;
    setter(library, "encode_invalid_numbers", 1, |args, settings| {
        if let Some(choice) = choice(args, &["off", "on", "null"])? {
            settings.non_finite = [NonFinite::Refuse, NonFinite::Write, NonFinite::Null][choice];
        }
        match settings.non_finite {
            NonFinite::Null => "null".into_lua(args.lua),
            other => Ok(Value::Boolean(other == NonFinite::Write)),
        }
    })
}

fn setter<R: IntoLuaMulti + 'static>(
    library: &Library,
    name: &'static str,
    max_args: usize,
    change: fn(&LuaArgs, &mut JsonSettings) -> Result<R>,
) -> Result<()> {
    library.function(name, move |args| {
        if args.count() > max_args {
            return Err(args.bad(max_args + 1, "found too many arguments"));
        }
        let mut settings = current();
        let results = change(args, &mut settings)?;
        if settings != current() {
            with_run(|run| run.settings.json_use).require_for(name)?;
            with_run(|run| run.settings.json = settings);
        }
        Ok(results)
    })
}

fn set_integer(
    args: &LuaArgs,
    position: usize,
    range: RangeInclusive<usize>,
    setting: &mut usize,
) -> Result<usize> {
    let value = usize::try_from(args.int_or(position, *setting as i32)?).ok();
    // Redis blames the first argument, whichever is out of range.
    *setting = value.filter(|value| range.contains(value)).ok_or_else(|| {
        args.bad(1, format_args!("expected integer between {} and {}", range.start(), range.end()))
    })?;
    Ok(*setting)
}

fn set_flag(args: &LuaArgs, setting: &mut bool) -> Result<bool> {
    *setting = choice(args, &["off", "on"])?.map_or(*setting, |choice| choice == 1);
    Ok(*setting)
}

/// Which of `names` the first argument is. `false` and `true` stand for the first two.
fn choice(args: &LuaArgs, names: &[&str]) -> Result<Option<usize>> {
    match args.given(1) {
        None => Ok(None),
        Some(&Value::Boolean(flag)) => Ok(Some(flag.into())),
        Some(_) => {
            let word = args.bytes(1)?;
            let found = names.iter().position(|name| name.as_bytes() == &word[..]);
            let shown = word[..word.len().min(128)].escape_ascii();
            found.map(Some).ok_or_else(|| args.bad(1, format_args!("invalid option '{shown}'")))
        }
    }
}
