//! Bytes as text that cannot move a terminal's cursor, recolour it or reorder what it shows.

use std::fmt::Write;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

/// Control characters, and those that are invisible or change the direction of text.
fn is_hidden(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{feff}')
        || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// A message or a line of prose, with only the hidden characters escaped.
pub fn text(bytes: &[u8]) -> String {
    escaped(bytes, &[])
}

/// A key or value as it would be typed at the prompt: in quotes unless it is one plain word.
pub fn word(bytes: &[u8]) -> String {
    let inside = escaped(bytes, &['"', '\\']);
    let needs_quotes = |c: char| c.is_whitespace() || c == '\\' || c == '\'';
    // A leading bracket could pass for `(nil)`.
    if inside.is_empty() || inside.starts_with('(') || inside.contains(needs_quotes) {
        return format!("\"{inside}\"");
    }
    inside
}

fn escaped(bytes: &[u8], special: &[char]) -> String {
    let mut out = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            if is_hidden(c) || special.contains(&c) {
                let _ = write!(out, "{}", c.encode_utf8(&mut [0; 4]).as_bytes().escape_ascii());
            } else {
                out.push(c);
            }
        }
        let _ = write!(out, "{}", chunk.invalid().escape_ascii());
    }
    out
}

/// A JSON string, or `{"base64": ...}` for bytes that are not UTF-8.
pub fn json(bytes: &[u8]) -> String {
    let Ok(text) = str::from_utf8(bytes) else {
        return format!("{{\"base64\":\"{}\"}}", STANDARD.encode(bytes));
    };
    let quoted = serde_json::Value::from(text).to_string();
    if !quoted.contains(is_hidden) {
        return quoted;
    }
    quoted.chars().fold(String::new(), |mut out, c| {
        let _ = if is_hidden(c) { write!(out, "\\u{:04x}", c as u32) } else { out.write_char(c) };
        out
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shown_word_is_harmless_and_can_be_typed_back() {
        let odd = ["", "a b", "it's", "\\x41", "\u{9b}2J", "a\u{202e}b", "(nil)"].map(Vec::from);
        for bytes in (0..=255).map(|byte| vec![b'a', byte]).chain(odd) {
            let shown = word(&bytes);
            assert!(!shown.contains(is_hidden), "{shown:?}");
            assert_eq!(skipkv_protocol::split_line(shown.as_bytes()).unwrap(), [bytes]);
        }
        assert_eq!(word("café:1".as_bytes()), "café:1");
        assert_eq!(word(b"\x1b[2J\n\xff"), r#""\x1b[2J\n\xff""#);
    }

    #[test]
    fn json_escapes_what_a_terminal_would_obey() {
        assert_eq!(json("é\x1b\x7f\u{9b}\"".as_bytes()), r#""é\u001b\u007f\u009b\"""#);
        assert_eq!(json(b"\xff\0"), r#"{"base64":"/wA="}"#);
    }
}
