use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};
use std::{fs, thread};

use skipkv_testkit::Closed;

use super::{Cli, PROGRAM};

/// The program in a tmux of its own.
struct Terminal<'a> {
    folder: &'a Path,
    socket: &'a str,
}

impl<'a> Terminal<'a> {
    fn open(cli: &Cli, folder: &'a Path, socket: &'a str) -> Self {
        Self::at(&cli.server.addr().to_string(), &[], folder, socket)
    }

    fn at(addr: &str, flags: &[&str], folder: &'a Path, socket: &'a str) -> Self {
        let terminal = Self { folder, socket };
        let session = ["-f", "/dev/null", "new-session", "-d", PROGRAM, "--addr", addr];
        terminal.tmux(&[&session, flags].concat());
        terminal.shows(&format!("{addr}>"));
        terminal
    }

    fn tmux(&self, args: &[&str]) -> String {
        let mut tmux = Command::new("tmux");
        tmux.env_clear().env("PATH", std::env::var_os("PATH").unwrap()).env("HOME", self.folder);
        let output = tmux.arg("-S").arg(self.folder.join(self.socket)).args(args).output().unwrap();
        String::from_utf8_lossy(&output.stdout).into_owned()
    }

    #[track_caller]
    fn shows(&self, text: &str) {
        let start = Instant::now();
        loop {
            let screen = self.tmux(&["capture-pane", "-p"]);
            if screen.contains(text) {
                return;
            }
            assert!(start.elapsed() < Duration::from_secs(30), "no {text:?} in:\n{screen}");
            thread::sleep(Duration::from_millis(20));
        }
    }

    #[track_caller]
    fn types(&self, keys: &[&str], expected: &str) {
        self.tmux(&[&["send-keys", "--"], keys].concat());
        self.shows(expected);
    }
}

impl Drop for Terminal<'_> {
    fn drop(&mut self) {
        self.tmux(&["kill-server"]);
    }
}

#[test]
#[ignore = "needs tmux"]
fn the_prompt_completes_escapes_and_remembers_all_but_the_password() {
    let folder = tempfile::tempdir().unwrap();
    let password = folder.path().join("password");
    fs::write(&password, "sesame").unwrap();
    let cli = Cli::start(&["--password-file", password.to_str().unwrap()]);

    // Each wait includes the next prompt's first character, so that keys are not typed ahead.
    let terminal = Terminal::open(&cli, folder.path(), "first");
    terminal.types(&["auth sesame", "Enter"], "OK\n1");
    terminal.types(&[r#"add "\x1b[2J""#, "Enter"], "\n1\n1");
    terminal.types(&["rang", "Tab"], "range from to");
    terminal.types(&["- + withv", "Tab", "Enter"], "\n\"\\x1b[2J\"  \"\"\n1");
    terminal.types(&["multi", "Enter"], "(multi)>");
    let history = fs::read_to_string(folder.path().join(".skipkv_history")).unwrap();
    assert!(history.contains("withvalues") && !history.contains("sesame"), "{history}");

    Terminal::open(&cli, folder.path(), "second").types(&["Up", "Up"], "> range - + withvalues");
}

#[test]
#[ignore = "needs tmux"]
fn ctrl_c_ends_a_subscription_and_returns_to_the_same_connection() {
    let (cli, folder) = (Cli::start(&[]), tempfile::tempdir().unwrap());
    let terminal = Terminal::open(&cli, folder.path(), "only");
    terminal.types(&["client setname mine", "Enter"], "OK\n1");
    for (command, channel) in [("subscribe", "a"), ("psubscribe", "b")] {
        terminal.types(
            &[&format!("{command} {channel}"), "Enter"],
            &format!("{channel}\nskipkv: subscribed"),
        );
        assert_eq!(cli.ok(&format!("publish {channel} \x1b[2J")), "1\n");
        let shown = format!("{channel}  \"\\x1b[2J\"\n");
        terminal.shows(&shown);
        terminal.types(&["C-c"], &format!("{shown}^C\n1"));
        assert_eq!(cli.ok(&format!("publish {channel} unheard")), "0\n");
    }
    terminal.types(&["client getname", "Enter"], "getname\nmine\n1");

    terminal.types(&["subscribe c", "Enter"], "c\nskipkv: subscribed");
    assert_eq!(cli.ok("client kill skipme yes"), "1\n");
    terminal.shows("typed here\n1");
    terminal.types(&["client getname", "Enter"], "getname\n(nil)\n1");
}

#[test]
#[ignore = "needs tmux"]
fn a_blocked_pop_ends_with_a_key_or_with_ctrl_c() {
    let (cli, folder) = (Cli::start(&[]), tempfile::tempdir().unwrap());
    let terminal = Terminal::open(&cli, folder.path(), "only");
    terminal.types(&["pop a z block 0", "Enter"], "a z block 0");
    cli.has_blocked(1);
    cli.ok("add job");
    terminal.shows("1) job\n1");

    terminal.types(&["select 3", "Enter"], "OK\n1");
    terminal.types(&["pop b z block 0", "Enter"], "b z block 0");
    cli.has_blocked(1);
    terminal.types(&["C-c"], "typed here\n1");
    cli.has_blocked(0);
    terminal.types(&["set back again", "Enter"], "again\nOK\n1");
    assert_eq!(cli.ok("-n 3 get back"), "again\n");
}

#[test]
#[ignore = "needs tmux"]
fn the_prompt_gives_help_without_a_server() {
    let (closed, folder) = (Closed::new(), tempfile::tempdir().unwrap());
    let terminal = Terminal::at(&closed.addr, &[], folder.path(), "only");
    terminal.types(&["help count", "Enter"], "Count the keys of a range\n1");
    terminal.types(&["help rnage", "Enter"], "did you mean `range`?\n1");
    terminal.types(&["ping", "Enter"], "ping\nerror: cannot connect");
    terminal.types(&["help export", "Enter"], "Examples:");
}

#[test]
#[ignore = "needs tmux"]
fn raw_output_on_a_terminal_has_no_quotes_or_numbers() {
    let (cli, folder) = (Cli::start(&[]), tempfile::tempdir().unwrap());
    cli.ok("set a it's");
    let terminal = Terminal::at(&cli.server.addr().to_string(), &["--raw"], folder.path(), "only");
    terminal.types(&["mget a a", "Enter"], "\nit's\nit's\n1");
}
