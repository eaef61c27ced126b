//! Replies as text: for a person, for a pipe, or as JSON.

use std::collections::HashSet;
use std::io::{self, BufWriter, IsTerminal, StdoutLock, Write};

use skipkv_client::{Message, Reply};

use crate::failure::{Failure, say, with_advice};
use crate::words::is_command;
use crate::{escape, hint};

/// What a command's reply means, where that changes how it is best shown.
#[derive(Clone, Copy, PartialEq)]
enum ReplyShape {
    Data,
    /// Key, value, key, value.
    Entries,
    /// Name, figure, name, figure.
    Figures,
    /// Lines to read, which need no quotes.
    Prose,
    /// A cursor, and an array of changes.
    Changes,
}

impl ReplyShape {
    fn of(words: &[Vec<u8>]) -> Self {
        let is = |name| is_command(words, name);
        let has = |from: usize, word: &str| {
            words.iter().skip(from).any(|given| given.eq_ignore_ascii_case(word.as_bytes()))
        };
        if is("stats") {
            Self::Figures
        } else if is("help") || is("info") || (is("client") && has(1, "list")) {
            Self::Prose
        } else if ((is("range") || is("pop")) && has(3, "withvalues"))
            || (is("prefix") && has(2, "withvalues"))
        {
            Self::Entries
        } else if is("changes") || is("prefixchanges") {
            Self::Changes
        } else {
            Self::Data
        }
    }
}

pub struct Output {
    stdout: BufWriter<StdoutLock<'static>>,
    pub json: bool,
    pub terminal: bool,
    /// Whether replies are laid out for a person, and not given as bare bytes.
    readable: bool,
    /// Whether any reply was an error.
    refused: bool,
    /// Each hint is given once, however many lines of a script earn it.
    hinted: HashSet<String>,
}

impl Output {
    pub fn new(json: bool, readable: Option<bool>) -> Self {
        let stdout = io::stdout().lock();
        let terminal = stdout.is_terminal();
        Self {
            stdout: BufWriter::with_capacity(64 << 10, stdout),
            json,
            terminal,
            readable: readable.unwrap_or(terminal),
            refused: false,
            hinted: HashSet::new(),
        }
    }

    /// Shows the reply to the command in `words`. Errors and hints go to standard error, with the
    /// script's `line` if there is one.
    pub fn reply(&mut self, words: &[Vec<u8>], reply: &Reply, line: Option<u64>) -> io::Result<()> {
        self.refused |= has_error(reply);
        match reply {
            _ if self.json => writeln!(self, "{}", json(reply, ReplyShape::of(words))),
            Reply::Error(message) => self.error(message, line),
            _ if self.readable => readable(reply, ReplyShape::of(words))
                .iter()
                .try_for_each(|line| writeln!(self, "{line}")),
            _ => self.bare(reply, line),
        }?;
        match hint::for_reply(words, reply) {
            Some(hint) if self.hinted.insert(hint.clone()) => self.aside("hint", &hint, line),
            _ => Ok(()),
        }
    }

    /// Forgets the errors and hints so far, which the person at the prompt has seen.
    pub fn start_afresh(&mut self) {
        self.refused = false;
        self.hinted.clear();
    }

    /// Shows a published message.
    pub fn message(
        &mut self,
        Message { channel, pattern, payload, .. }: &Message,
    ) -> io::Result<()> {
        if self.json {
            write!(self, "{{\"channel\":{}", escape::json(channel))?;
            if let Some(pattern) = pattern {
                write!(self, ",\"pattern\":{}", escape::json(pattern))?;
            }
            writeln!(self, ",\"message\":{}}}", escape::json(payload))
        } else if self.readable {
            writeln!(self, "{}  {}", escape::word(channel), escape::word(payload))
        } else {
            [channel, &b"\n"[..], payload, b"\n"].iter().try_for_each(|part| self.write_all(part))
        }
    }

    /// Moves past an echoed ^C, since the prompt starts by clearing its line.
    pub fn end_interrupted_line(&mut self) -> io::Result<()> {
        if self.terminal {
            writeln!(self)?;
        }
        self.flush()
    }

    pub fn finish(mut self) -> Result<(), Failure> {
        self.flush()?;
        if self.refused { Err(Failure::Shown) } else { Ok(()) }
    }

    fn bare(&mut self, reply: &Reply, line: Option<u64>) -> io::Result<()> {
        match reply {
            Reply::Error(message) => self.error(message, line),
            Reply::Array(items) => items.iter().try_for_each(|item| self.bare(item, line)),
            Reply::Integer(number) => writeln!(self, "{number}"),
            Reply::Double(number) | Reply::BigNumber(number) => writeln!(self, "{number}"),
            Reply::Boolean(truth) => writeln!(self, "{truth}"),
            other => self.write_all(bytes(other)).and_then(|()| self.write_all(b"\n")),
        }
    }

    fn error(&mut self, message: &str, line: Option<u64>) -> io::Result<()> {
        self.aside("error", &with_advice(message), line)
    }

    fn aside(&mut self, label: &str, message: &str, line: Option<u64>) -> io::Result<()> {
        // Flushing first keeps the lines in order when both streams go to one place.
        self.flush()?;
        let place = line.map(|line| format!("line {line}: ")).unwrap_or_default();
        say(label, place + message);
        Ok(())
    }
}

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.stdout.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.stdout.flush()
    }
}

/// The content of a string reply, and nothing for any other.
pub fn bytes(reply: &Reply) -> &[u8] {
    match reply {
        Reply::Bytes(bytes) => bytes,
        Reply::Status(text) => text.as_bytes(),
        _ => b"",
    }
}

fn has_error(reply: &Reply) -> bool {
    match reply {
        Reply::Array(items) => items.iter().any(has_error),
        other => matches!(other, Reply::Error(_)),
    }
}

fn json(reply: &Reply, shape: ReplyShape) -> String {
    match reply {
        Reply::Nil => "null".into(),
        Reply::Integer(number) => number.to_string(),
        Reply::Boolean(truth) => truth.to_string(),
        // JSON has no `inf` or `nan`, and most of its readers would round a big number.
        Reply::Double(text) => match text.parse().ok().and_then(serde_json::Number::from_f64) {
            Some(number) => number.to_string(),
            None => escape::json(text.as_bytes()),
        },
        Reply::BigNumber(digits) => escape::json(digits.as_bytes()),
        Reply::Error(message) => format!("{{\"error\":{}}}", escape::json(message.as_bytes())),
        Reply::Array(items) if shape == ReplyShape::Figures => {
            let text = |reply| String::from_utf8_lossy(bytes(reply));
            figures_json(items.as_chunks().0.iter().map(|[name, value]| (text(name), text(value))))
        }
        Reply::Array(items) => {
            let items: Vec<_> = items.iter().map(|item| json(item, ReplyShape::Data)).collect();
            format!("[{}]", items.join(","))
        }
        other => escape::json(bytes(other)),
    }
}

/// One JSON object, with numbers as numbers.
pub fn figures_json<T: AsRef<str>>(figures: impl IntoIterator<Item = (T, T)>) -> String {
    let field = |(name, value): (T, T)| {
        let (name, value) = (escape::json(name.as_ref().as_bytes()), value.as_ref());
        match value.parse::<serde_json::Number>() {
            Ok(number) => format!("{name}:{number}"),
            Err(_) => format!("{name}:{}", escape::json(value.as_bytes())),
        }
    };
    format!("{{{}}}", figures.into_iter().map(field).collect::<Vec<_>>().join(","))
}

/// The lines that a person sees.
fn readable(reply: &Reply, shape: ReplyShape) -> Vec<String> {
    match (reply, shape) {
        (Reply::Nil, _) => vec!["(nil)".into()],
        (Reply::Integer(number), _) => vec![number.to_string()],
        (Reply::Double(number) | Reply::BigNumber(number), _) => vec![number.clone()],
        (Reply::Boolean(truth), _) => vec![format!("({truth})")],
        (Reply::Status(text), _) => vec![escape::text(text.as_bytes())],
        (Reply::Error(text), _) => vec![format!("(error) {}", escape::text(text.as_bytes()))],
        (Reply::Array(items), _) if items.is_empty() => vec!["(empty)".into()],
        (Reply::Array(items), ReplyShape::Prose) => {
            items.iter().flat_map(|item| readable(item, shape)).collect()
        }
        (Reply::Array(items), ReplyShape::Entries | ReplyShape::Figures)
            if items.len() % 2 == 0 =>
        {
            two_columns(items)
        }
        (Reply::Array(items), ReplyShape::Changes)
            if let [cursor, Reply::Array(all)] = &items[..] =>
        {
            let cursor = format!("cursor  {}", one_line(cursor));
            all.iter().map(one_line).chain([cursor]).collect()
        }
        (Reply::Array(items), _) => numbered(items),
        (text, ReplyShape::Prose) => {
            let lines = bytes(text).trim_ascii_end().split(|&byte| byte == b'\n');
            lines.map(|line| escape::text(line.trim_ascii_end())).collect()
        }
        (data, _) => vec![escape::word(bytes(data))],
    }
}

fn one_line(reply: &Reply) -> String {
    match reply {
        Reply::Array(fields) => fields.iter().map(one_line).collect::<Vec<_>>().join("  "),
        field => readable(field, ReplyShape::Data).concat(),
    }
}

fn two_columns(items: &[Reply]) -> Vec<String> {
    const WIDEST: usize = 40;
    let cells: Vec<_> =
        items.iter().map(|item| readable(item, ReplyShape::Data).join(" ")).collect();
    let rows = cells.as_chunks().0;
    let width = rows.iter().map(|[key, _]| key.chars().count()).max().unwrap_or(0).min(WIDEST);
    rows.iter().map(|[key, value]| format!("{key:width$}  {value}")).collect()
}

fn numbered(items: &[Reply]) -> Vec<String> {
    let width = items.len().to_string().len();
    let mut lines = Vec::with_capacity(items.len());
    for (number, item) in (1..).zip(items) {
        for (at, line) in readable(item, ReplyShape::Data).into_iter().enumerate() {
            lines.push(match at {
                0 => format!("{number:width$}) {line}"),
                _ => format!("{:width$}  {line}", ""),
            });
        }
    }
    lines
}

#[cfg(test)]
mod tests {
    use super::*;

    fn strings(texts: &[&'static str]) -> Reply {
        Reply::Array(texts.iter().map(|&text| Reply::Bytes(text.into())).collect())
    }

    #[test]
    fn a_person_can_tell_a_boolean_from_a_word() {
        let numbers = [Reply::Double("-inf".into()), Reply::BigNumber("12".into())];
        let reply =
            Reply::Array([&numbers[..], &[Reply::Boolean(true), strings(&["(true)"])]].concat());
        assert_eq!(
            readable(&reply, ReplyShape::Data),
            ["1) -inf", "2) 12", "3) (true)", "4) 1) \"(true)\""]
        );
    }

    #[test]
    fn a_person_sees_nesting_and_no_control_bytes() {
        let reply = Reply::Array(vec![strings(&["a", "\x1b[2J"]), Reply::Nil, strings(&[])]);
        let lines = ["1) 1) a", r#"   2) "\x1b[2J""#, "2) (nil)", "3) (empty)"];
        assert_eq!(readable(&reply, ReplyShape::Data), lines);
        assert_eq!(
            readable(&strings(&["a", "", "bcd", "e"]), ReplyShape::Entries),
            ["a    \"\"", "bcd  e"]
        );
        assert_eq!(readable(&strings(&["a b\r\nc\x07\r\n"]), ReplyShape::Prose), ["a b", r"c\x07"]);
    }
}
