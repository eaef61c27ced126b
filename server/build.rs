//! Builds Lua 5.1.5, from the sources in the `lua-src` crate, with the changes in [`EDITS`] and
//! the files in [`ADDITIONS`].

mod lua_edits;

use std::error::Error;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use lua_edits::EDITS;

/// The C files in `lua/`. Each may use those before it.
const ADDITIONS: [&str; 6] =
    ["number.c", "bit.c", "json.c", "fast_paths.c", "word_buffer.c", "sandbox.c"];

/// The argument with which this program runs itself to find the sources.
const PROBE: &str = "--probe";

type Result<T> = std::result::Result<T, Box<dyn Error>>;

fn main() -> Result<()> {
    let out = PathBuf::from(env::var_os("OUT_DIR").ok_or("OUT_DIR is not set")?);
    let (probe, edited) = (out.join("probe"), out.join("lua"));
    if env::args().any(|argument| argument == PROBE) {
        lua_src::Build::new().out_dir(probe).opt_level("0").try_build(lua_src::Lua51)?;
        return Ok(());
    }
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rerun-if-changed=lua_edits.rs");
    println!("cargo::rerun-if-changed=lua");

    fs::create_dir_all(&edited)?;
    for file in files(&find_sources(&probe)?)? {
        // A copy would keep the permissions of a read-only registry.
        fs::write(edited.join(file.file_name().ok_or("a source has no name")?), fs::read(&file)?)?;
    }
    for (name, old, new) in EDITS.concat() {
        let text = fs::read_to_string(edited.join(name))?;
        assert_eq!(text.matches(old).count(), 1, "{name} must have {old:?} exactly once");
        fs::write(edited.join(name), text.replace(old, &new.replace('@', old)))?;
    }
    let whole = out.join("whole.c");
    fs::write(&whole, one_file(&edited)?)?;
    cc::Build::new()
        .file(whole)
        .include(&edited)
        .include("lua")
        .define("LUA_USE_POSIX", None)
        .opt_level(2)
        // Otherwise the compiler may not inline Lua's API into its libraries.
        .flag_if_supported("-fno-semantic-interposition")
        .warnings(false)
        // mlua, which calls Lua, comes after this crate on the linker's command line.
        .link_lib_modifier("+whole-archive")
        .try_compile("lua")?;
    Ok(())
}

/// A C file that includes all the sources, the core first. The compiler can then inline across them.
fn one_file(directory: &Path) -> Result<String> {
    let mut sources = files(directory)?;
    sources.retain(|file| has_extension(file, "c"));
    sources.sort_by_key(|file| file.to_string_lossy().ends_with("lib.c"));
    // Lua has a macro called `getline`, so the C library's function must be declared before it.
    let mut text = "#define luaall_c\n#define LUA_CORE\n#include <stdio.h>\n".to_owned();
    for file in sources {
        text +=
            &format!("#include <{}>\n", file.file_name().ok_or("a source has no name")?.display());
    }
    for name in ADDITIONS {
        text += &format!("#include <{name}>\n");
    }
    Ok(text)
}

/// `lua-src` can build its sources, but does not say where they are. So it builds them once with
/// `-MD`, which makes the C compiler list the files that it reads.
fn find_sources(probe: &Path) -> Result<PathBuf> {
    if probe.exists() {
        fs::remove_dir_all(probe)?;
    }
    let flags = format!("{} -MD", env::var("CFLAGS").unwrap_or_default());
    let output = Command::new(env::current_exe()?).arg(PROBE).env("CFLAGS", flags).output()?;
    if !output.status.success() {
        return Err(format!("cannot build Lua: {}", String::from_utf8_lossy(&output.stderr)).into());
    }
    let is_list = |file: &PathBuf| file.to_string_lossy().ends_with("lapi.d");
    let list = files(&probe.join("lib"))?.into_iter().find(is_list);
    // This is a rule for `make`, which escapes some characters.
    let rule = fs::read_to_string(list.ok_or("the C compiler has listed no files")?)?;
    let rule = rule.replace("\\ ", "\0").replace("\\#", "#").replace("$$", "$");
    let source = rule.split_whitespace().find(|word| word.ends_with("lapi.c"));
    let source =
        PathBuf::from(source.ok_or("the C compiler has listed no source")?.replace('\0', " "));
    Ok(source.parent().ok_or("a source has no directory")?.to_owned())
}

fn files(directory: &Path) -> Result<Vec<PathBuf>> {
    let entries = fs::read_dir(directory)?.map(|entry| Ok(entry?.path()));
    let mut files = entries.collect::<Result<Vec<_>>>()?;
    files.sort();
    Ok(files)
}

fn has_extension(file: &Path, extension: &str) -> bool {
    file.extension().is_some_and(|own| own == extension)
}
