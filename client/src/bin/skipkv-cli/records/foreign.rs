//! Text that is neither keys nor a table, though each of its lines could pass for a key.

use serde_core::de::IgnoredAny;

use super::lines::Line;
use super::{Result, Settings, bad_file, binary, env};

/// The commands that files of data use, including those for types that skipkv lacks.
const COMMANDS: &str = "add append auth copy decr decrby del eval exec expire expireat flushall \
    flushdb geoadd get getset hincrby hmset hset hsetnx incr incrby incrbyfloat json.set lpush mset \
    msetnx multi persist pexpire pexpireat pfadd ping psetex rename restore rpush sadd select set \
    setbit setex setnx setrange unlink xadd zadd";

const CONVERT: &str = "convert it to a JSON object, and import that";
const LOAD_SQL: &str = "load it into its database, and export a table as CSV or JSON";

/// Fails if the file's name is that of a format that cannot be imported.
pub fn check_name(sample: &[Line], settings: &Settings) -> Result<()> {
    match settings.extension() {
        "yaml" | "yml" => refuse("YAML", CONVERT),
        "toml" => refuse("TOML", CONVERT),
        "ini" => refuse("an INI file", CONVERT),
        "xml" | "html" => refuse("XML or HTML", CONVERT),
        "sql" => refuse("SQL", LOAD_SQL),
        "properties" => refuse_settings(sample, settings),
        _ => Ok(()),
    }
}

/// Fails if the lines look like such a format.
pub fn check_lines(sample: &[Line], settings: &Settings) -> Result<()> {
    let is_comment = |text: &str| text.trim_ascii_start().starts_with(['#', ';', '!']);
    let lines = sample.iter().filter(|line| !line.is_blank()).map(Line::unmarked);
    let lines: Vec<_> = lines.filter(|text| !is_comment(text)).map(str::trim_ascii_end).collect();
    let Some(first) = lines.first() else { return Ok(()) };
    let any = |test: fn(&str) -> bool| lines.iter().any(|text| test(text));

    if first.starts_with("file ") && first.contains(" seq ") && first.contains(" type ") {
        return bad_file(format!("this is {}", binary::AOF));
    }
    if any(is_sql) {
        return refuse("SQL", LOAD_SQL);
    }
    if most(lines.iter().copied(), is_command) && any(|text| is_command(text) && !is_phrase(text)) {
        let advice = "run them with `skipkv-cli < FILE` and the same connection flags";
        return refuse("a list of commands", advice);
    }
    if most(lines.iter().copied(), |text| text.starts_with("redis-cli ")) {
        return refuse("a shell script", "point its redis-cli at skipkv, and run it with sh");
    }
    if most(lines.iter().copied(), is_json_row) {
        return refuse("JSON arrays", "make rows of them with `jq '{key: .[0], value: .[1]}'`");
    }
    if first.starts_with("<?xml") || (first.starts_with('<') && any(|text| text.contains("</"))) {
        return refuse("XML or HTML", CONVERT);
    }
    if any(is_section) && any(env::is_assignment) {
        return refuse("TOML or an INI file", CONVERT);
    }
    let outermost = lines.iter().copied().filter(|text| !text.starts_with([' ', '\t']));
    if most(outermost, is_yaml) && any(|text| text.contains(": ") || text.contains("- ")) {
        return refuse("YAML", CONVERT);
    }
    let assigns = most(lines.iter().copied(), env::is_assignment);
    if (assigns || env::names(sample, settings).is_some()) && !env::is_data(sample) {
        return refuse_settings(sample, settings);
    }
    Ok(())
}

fn refuse(kind: &str, advice: &str) -> Result<()> {
    bad_file(format!(
        "this looks like {kind}; {advice}. If each line really is a key, give --format lines, or \
         --format csv if it is a table"
    ))
}

fn refuse_settings(sample: &[Line], settings: &Settings) -> Result<()> {
    // These mean one thing in a .properties file, and another in a .env file.
    let differs = |line: &Line| {
        let value = line.text.split_once('=').map_or("", |(_, value)| value);
        line.text.contains('\\')
            || value.contains(" #")
            || value.trim_ascii().starts_with(['"', '\''])
    };
    let reads_as_env = env::names(sample, settings).is_some() && !sample.iter().any(differs);
    let advice = match (reads_as_env, settings.extension()) {
        (true, _) => "give --format env to store each value under its name",
        (false, "properties") => CONVERT,
        (false, _) => "give --format env if it is a .env file, or else convert it to a JSON object",
    };
    refuse("a file of settings", advice)
}

fn most<'a>(lines: impl Iterator<Item = &'a str> + Clone, test: fn(&str) -> bool) -> bool {
    lines.clone().filter(|text| test(text)).count() * 2 > lines.count()
}

fn is_command(text: &str) -> bool {
    let word = text.trim_ascii_start().split(' ').next().unwrap_or_default().trim_matches('"');
    COMMANDS.split(' ').any(|name| name == word || name.to_ascii_uppercase() == word)
}

/// A word or two of plain English, such as `set up`, and any word alone.
fn is_phrase(text: &str) -> bool {
    let is_word = |word: &str| word.chars().all(char::is_lowercase);
    text.trim_ascii().split_once(' ').is_none_or(|(first, rest)| is_word(first) && is_word(rest))
}

fn is_sql(text: &str) -> bool {
    let lower = text.to_ascii_lowercase();
    (lower.starts_with("insert into ") || lower.starts_with("create table "))
        && (text.contains('(') || text.starts_with("INSERT") || text.starts_with("CREATE"))
}

fn is_json_row(text: &str) -> bool {
    serde_json::from_str::<Vec<IgnoredAny>>(text).is_ok_and(|cells| cells.len() > 1)
}

fn is_section(text: &str) -> bool {
    text.starts_with('[') && text.ends_with(']')
}

fn is_yaml(text: &str) -> bool {
    let name = text.split_once(": ").map(|(name, _)| name).or(text.strip_suffix(':'));
    text == "---"
        || text.starts_with("- ")
        || name.is_some_and(|name| !name.contains([' ', ',', ';', '\t']))
}
