use tempfile::TempDir;

use super::Cli;
use super::security::write;

#[test]
fn a_lua_file_gets_its_keys_and_arguments() {
    let (cli, folder) = (Cli::start(&[]), TempDir::new().unwrap());
    let file = write(&folder, "a.lua", "\u{feff}-- Both lists.\r\nreturn {KEYS, ARGV}\r\n");
    let eval = |words: &str| cli.ok(format!("--json --eval {file} {words}").trim_end());
    assert_eq!(eval(""), "[[],[]]\n");
    assert_eq!(eval("a b"), "[[\"a\",\"b\"],[]]\n");
    assert_eq!(eval(", -5 ,"), "[[],[\"-5\",\",\"]]\n");
    assert_eq!(eval("stats a,b , import"), "[[\"stats\",\"a,b\"],[\"import\"]]\n");
    assert_eq!(cli.run(&["eval", "return ARGV[1]", "0", "x"], "").ok(), "x\n");

    cli.run(&["--eval", "no-such.lua"], "").fails(2, "cannot read no-such.lua");
    cli.run(&["--eval", &write(&folder, "bad.lua", "return (")], "").fails(1, "compiling");
}
