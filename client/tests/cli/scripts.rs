use std::io::{BufRead, BufReader, Write};

use super::Cli;

#[test]
fn a_long_script_keeps_its_order() {
    let cli = Cli::start(&[]);
    let counted: String = (1..=30_000).map(|n| format!("{n}\n")).collect();
    assert!(cli.run(&[], "incr n\n".repeat(30_000)).ok() == counted);
}

#[test]
fn marks_blank_lines_and_quotes_are_understood() {
    let cli = Cli::start(&[]);
    let script = "\u{feff}set 'a b' \"x\\ty\"\r\n\r\n  \nget \"a b\"\r\n  ";
    assert_eq!(cli.run(&[], script).ok(), "OK\nx\ty\n");
    cli.run(&[], b"\xff\xfep\0\n\0").fails(1, "UTF-16");
}

#[test]
fn a_line_that_starts_with_a_hash_is_a_comment() {
    let cli = Cli::start(&[]);
    let script = "\u{feff}# it's a note\r\nmulti\n  #another\nset # #\nexec\nget #\n# the end";
    assert_eq!(cli.run(&[], script).ok(), "OK\nQUEUED\nOK\n#\n");
    cli.run(&[], "# a note\nget\n").fails(1, "line 2: ERR");
    cli.run(&[], "# a note\radd 1\r").fails(1, "no line end");
}

#[test]
fn an_error_reply_has_its_line_and_the_script_goes_on() {
    let cli = Cli::start(&[]);
    assert_eq!(cli.run(&[], "add 1\n\nget\nadd 2\n").fails(1, "line 3: ERR wrong").out, "1\n1\n");
    cli.run(&[], "multi\nincr 1\nexec\n").fails(1, "line 3: ERR value");
}

#[test]
fn a_line_that_cannot_be_read_stops_the_script() {
    let cli = Cli::start(&[]);
    cli.run(&[], "add a1\nmulti\nadd b\nadd it's\nexec\n").fails(1, "line 4: unbalanced quotes");
    cli.run(&[], "add a2\ndelprefix a").fails(1, "line 2: there is no line end");
    assert_eq!(cli.ok("range - +"), "a1\na2\n");
}

#[test]
fn quit_and_shutdown_end_a_script() {
    let cli = Cli::start(&[]);
    assert_eq!(cli.run(&[], "add 1\nquit\nadd 2\n").ok(), "1\nOK\n");
    assert_eq!(cli.run(&[], "dbsize\nshutdown\nadd 2\n").ok(), "1\nOK\n");
}

#[test]
fn a_reply_comes_while_the_input_is_still_open() {
    let cli = Cli::start(&[]);
    let mut child = cli.command(&[]).spawn().unwrap();
    let mut input = child.stdin.take().unwrap();
    let mut replies = BufReader::new(child.stdout.take().unwrap()).lines();
    for (sent, reply) in [("echo a\nec", "a"), ("ho b\n", "b")] {
        input.write_all(sent.as_bytes()).unwrap();
        assert_eq!(replies.next().unwrap().unwrap(), reply);
    }
    drop(input);
    assert!(child.wait().unwrap().success());
}
