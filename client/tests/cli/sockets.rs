//! Unix sockets.

use skipkv_testkit::Closed;
use tempfile::TempDir;

use super::security::{certificate, write};
use super::{Cli, command, run};

#[test]
fn a_socket_needs_the_password_and_no_tls() {
    let folder = TempDir::new().unwrap();
    let (cert, key) = certificate(&folder, "server", "127.0.0.1");
    let password = write(&folder, "password", "sesame");
    let socket = folder.path().join("socket");
    let socket = socket.to_str().unwrap();
    let security = ["--password-file", &password, "--tls-cert", &cert, "--tls-key", &key];
    let cli = Cli::start(&[&["--unix-socket", socket], &security[..]].concat());
    cli.run(&["-s", socket, "ping"], "").fails(1, "NOAUTH");

    let closed = Closed::new();
    let with = |args: &[&str]| {
        let mut command = command(&closed.addr, args);
        command.env("SKIPKV_CACERT", &cert).env("SKIPKV_PASSWORD_FILE", &password);
        command
    };
    assert_eq!(run(&mut with(&["-s", socket, "incr", "n"]), b"").ok(), "1\n");
    run(&mut with(&["import", "--unix-socket", socket]), b"k\n").ok();
    run(&mut with(&["-s", socket, "--tls", "ping"]), b"").fails(2, "has no TLS");

    let mut by_variable = with(&["range", "-", "+"]);
    by_variable.env("SKIPKV_UNIX_SOCKET", socket).env("SKIPKV_PORT", "not looked at");
    run(&mut by_variable, b"").fails(2, &closed.addr);
    assert_eq!(run(by_variable.env_remove("SKIPKV_ADDR"), b"").ok(), "k\nn\n");
}

#[test]
fn a_socket_that_cannot_be_used_is_named() {
    let (cli, folder) = (Cli::start(&[]), TempDir::new().unwrap());
    let path = format!("{}/missing", folder.path().display());
    cli.run(&["-s", &path, "ping"], "")
        .fails(2, &format!("cannot connect to {path}"))
        .fails(2, "start skipkv-server");
    cli.run(&["--addr", &path, "ping"], "").fails(2, "--unix-socket");
    let addr = cli.server.addr().to_string();
    cli.run(&["-s", &path, "export", "--addr", &addr], "").fails(2, "not both");
}
