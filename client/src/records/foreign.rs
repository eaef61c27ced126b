//! Text that is neither keys nor a table, though each of its lines could pass for a key.

use serde_core::de::IgnoredAny;

use super::env;
use super::fault::{Result, bad_file};
use super::lines::Line;
use super::settings::Settings;

/// The commands that files of data use, including those for types that skipkv lacks.
const COMMANDS: &str = "add append auth copy decr decrby del eval exec expire expireat flushall \
    flushdb geoadd get getset hincrby hmset hset hsetnx incr incrby incrbyfloat json.set lpush mset \
    msetnx multi persist pexpire pexpireat pfadd ping psetex rename restore rpush sadd select set \
    setbit setex setnx setrange unlink xadd zadd";
const EXTENSIONS: [&str; 8] = ["yaml", "yml", "toml", "ini", "xml", "html", "sql", "properties"];
const CONVERT: &str = "convert it to CSV or a JSON object";

pub fn is_named(settings: &Settings) -> bool {
    EXTENSIONS.contains(&settings.extension())
}

/// Fails if the file's name or lines are those of a format that cannot be imported.
pub fn check(sample: &[Line], settings: &Settings) -> Result<()> {
    let lines = sample.iter().map(|line| line.unmarked().trim_ascii_end());
    let is_comment = |text: &str| text.trim_ascii_start().starts_with(['#', ';', '!']);
    let lines: Vec<_> = lines.filter(|text| !text.is_empty() && !is_comment(text)).collect();
    let any = |test: fn(&str) -> bool| lines.iter().any(|text| test(text));
    // Indented lines are inside a block, and say nothing about the format.
    let outermost = || lines.iter().filter(|text| !text.starts_with([' ', '\t']));
    let most = |test: fn(&str) -> bool| {
        outermost().filter(|text| test(text)).count() * 2 > outermost().count()
    };
    let start = sample.first().map_or("", |line| &line.text);
    let inferred = infer::get(start.as_bytes()).map(|kind| kind.extension());
    let inferred = inferred.filter(|kind| ["xml", "sh", "pem", "rtf", "pdf"].contains(kind));
    let named = is_named(settings).then(|| settings.extension());

    let (kind, advice) = if let Some(extension) = named.or(inferred) {
        (format!("a .{extension} file"), CONVERT)
    } else if most(is_command) && any(|text| is_command(text) && !is_phrase(text)) {
        ("commands".into(), "run them with `skipkv-cli < FILE` and the same connection flags")
    } else if most(|text| text.starts_with("redis-cli ")) {
        ("a shell script".into(), "point its redis-cli at skipkv, and run it with sh")
    } else if any(is_sql)
        || most(is_json_row)
        || (start.starts_with('<') && any(|text| text.contains("</")))
        || (any(|text| text.starts_with('[') && text.ends_with(']')) && any(env::is_assignment))
        || (most(is_yaml) && any(|text| text.contains(": ") || text.contains("- ")))
    {
        ("structured text, such as YAML, TOML, INI, XML, SQL or JSON arrays".into(), CONVERT)
    } else if env::names(sample).is_some() {
        let advice = "give --format env if it is a .env file, or else convert it to a JSON object";
        ("a file of settings".into(), advice)
    } else {
        return Ok(());
    };
    bad_file(format!(
        "this looks like {kind}; {advice}. If each line really is a key, give --format lines, or \
         --format csv if it is a table"
    ))
}

fn is_command(text: &str) -> bool {
    let word = text.trim_ascii_start().split(' ').next().unwrap_or_default().trim_matches('"');
    COMMANDS.split(' ').any(|name| name == word || name.to_ascii_uppercase() == word)
}

/// Whether this is a word or two of plain English, such as `set up`, or any word alone.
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

fn is_yaml(text: &str) -> bool {
    let name = text.split_once(": ").map(|(name, _)| name).or(text.strip_suffix(':'));
    text == "---"
        || text.starts_with("- ")
        || name.is_some_and(|name| !name.contains([' ', ',', ';', '\t']))
}
