//! The lines that the prompt remembers from one run to the next.

use std::env;
use std::path::PathBuf;

use rustyline::history::{FileHistory, History};

use crate::failure::say;
use crate::{editor, help};

pub struct HistoryFile {
    /// `None` if history is turned off or cannot be written.
    path: Option<PathBuf>,
    saved: FileHistory,
}

impl HistoryFile {
    pub fn open() -> Self {
        let path = match env::var_os("SKIPKV_HISTORY") {
            Some(path) => (!path.is_empty()).then(|| path.into()),
            None => env::home_dir().map(|home| home.join(".skipkv_history")),
        };
        let mut saved = FileHistory::with_config(&editor::config());
        if let Some(path) = &path {
            // The file is missing on the first run, and any other fault shows at the first write.
            let _ = saved.load(path);
        }
        Self { path, saved }
    }

    pub fn lines(&self) -> impl Iterator<Item = &String> {
        self.saved.iter()
    }

    /// Saves a line that starts with a command. Any other may be a misspelt `AUTH`, or a password
    /// pasted by itself.
    pub fn add(&mut self, line: &str) {
        let is_known = words(line).first().is_some_and(|first| help::names().any(|n| n == first));
        if is_known
            && let Some(path) = &self.path
            && let Err(error) = self.saved.add(line).and_then(|_| self.saved.append(path))
        {
            say("note", format!("cannot save the history in {}: {error}", path.display()));
            self.path = None;
        }
    }
}

pub fn may_hold_password(line: &str) -> bool {
    let words = words(line);
    match &words.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        [first, ..] if first.starts_with("auth") => true,
        ["hello", _, _, ..] | ["config", "set", ..] | ["acl" | "migrate", ..] => true,
        _ => false,
    }
}

/// In lower case. A line whose quotes do not balance is still looked at, without them.
fn words(line: &str) -> Vec<String> {
    let split = skipkv_protocol::split_line(line.as_bytes()).unwrap_or_else(|_| {
        line.replace(['"', '\''], " ").split_whitespace().map(Vec::from).collect()
    });
    split.iter().map(|word| String::from_utf8_lossy(word).to_lowercase()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_to_give_a_password_is_noticed() {
        let secret = [
            "auth pw",
            "  AUTH default pw",
            "auth it's",
            r#""\x61uth" pw"#,
            "HELLO 3 AUTH default pw",
            "config set requirepass pw",
        ];
        for line in secret {
            assert!(may_hold_password(line), "{line}");
        }
        for line in ["get auth", "hello 3", "config get save", "help auth", ""] {
            assert!(!may_hold_password(line), "{line}");
        }
    }

    #[test]
    fn only_known_commands_reach_the_file() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("history");
        let mut history = HistoryFile { path: Some(path.clone()), saved: FileHistory::new() };
        for line in ["GET a", "auht secret", "secret", "add 1"] {
            history.add(line);
        }
        assert!(std::fs::read_to_string(path).unwrap().ends_with("\nGET a\nadd 1\n"));
    }
}
