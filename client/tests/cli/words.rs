use std::process::Command;

use super::Cli;

const WORDS: &str = "/usr/share/dict/american-english";

fn sorted(text: &str) -> Vec<&str> {
    let mut lines: Vec<_> = text.lines().collect();
    lines.sort_unstable();
    lines
}

#[test]
#[ignore = "needs wamerican and grep"]
fn the_word_list_comes_back_in_order() {
    let words = std::fs::read_to_string(WORDS).unwrap();
    assert!(words.lines().count() > 50_000);
    let (piped, imported) = (Cli::start(&[]), Cli::start(&[]));
    let script: String = words.lines().map(|word| format!("add \"{word}\"\n")).collect();
    assert!(piped.run(&[], script).ok() == "1\n".repeat(words.lines().count()));
    imported.run(&["import"], &words).ok();

    for cli in [piped, imported] {
        assert!(cli.ok("range - +").lines().eq(sorted(&words)));
        for prefix in ["a", "un", "Mc", "O'", "é", "zyg", "qqq"] {
            let grep = Command::new("grep").args([&format!("^{prefix}"), WORDS]).output().unwrap();
            let found = String::from_utf8(grep.stdout).unwrap();
            assert!(cli.ok(&format!("prefix {prefix}")).lines().eq(sorted(&found)), "{prefix}");
        }
    }
}
