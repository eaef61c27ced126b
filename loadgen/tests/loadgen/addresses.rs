//! The ways to name a server: variables, URLs and Unix sockets.

use tempfile::TempDir;

use super::security::{certificate, file};
use super::support::{Tap, closed_addr, exits, loadgen, server};

#[test]
fn the_address_variable_names_a_server_as_the_flag_does() {
    let server = server(&[]);
    let (addr, closed) = (server.addr().to_string(), closed_addr().to_string());
    let said = exits(0, loadgen("--ops 10 --json").env("SKIPKV_ADDR", &addr));
    assert_eq!(said.json()["addr"], addr);
    exits(0, loadgen(&format!("--ops 10 --addr {addr}")).env("SKIPKV_ADDR", &closed));
    exits(2, loadgen("--ops 10").env("SKIPKV_ADDR", &closed)).assert_noted("cannot connect");
}

#[test]
fn no_variable_disturbs_a_server_of_its_own() {
    let (server, folder) = (server(&[]), TempDir::new().unwrap());
    let (tap, missing) = (Tap::before(server.addr()), folder.path().join("missing"));
    let study =
        format!("experiment list-threads --tiny --repeat 1 --out {}", folder.path().display());
    for flags in ["--ops 10 --backend lazy-list", "--ops 10 --in-process", &study] {
        let mut run = loadgen(flags);
        run.env("SKIPKV_ADDR", tap.addr.to_string());
        run.env("SKIPKV_PORT", format!("tcp://{}", tap.addr));
        for name in ["SKIPKV_UNIX_SOCKET", "SKIPKV_CACERT", "SKIPKV_PASSWORD_FILE"] {
            run.env(name, &missing);
        }
        exits(0, &mut run);
    }
    assert!(tap.requests().is_empty() && !missing.exists());
}

#[test]
fn a_url_gives_the_password_and_the_database() {
    let folder = TempDir::new().unwrap();
    let server = server(&["--password-file", &file(&folder, "secret", "sesame")]);
    let tap = Tap::before(server.addr());
    let url = format!("redis://default:sesame@{}/3", tap.addr);
    let said = exits(0, loadgen("--ops 10 --json").env("SKIPKV_ADDR", url));
    assert!(!(said.stdout + &said.stderr).contains("sesame"));
    assert_eq!(tap.requests()[..2], [&["AUTH", "default", "sesame"][..], &["SELECT", "3"]]);
}

#[test]
fn a_unix_socket_carries_every_kind_of_workload() {
    let folder = TempDir::new().unwrap();
    let (cert, key) = certificate(&folder, "server", "127.0.0.1");
    let socket = format!("{}/socket", folder.path().display());
    let _server = server(&["--unix-socket", &socket, "--tls-cert", &cert, "--tls-key", &key]);
    for workload in [
        "--ops 500 --mix 30/30/30/10",
        "--ops 50 --ratio 1:1 --keys 20 --rate 5000",
        "--preset ycsb-f --keys 8 --value-size 300000 --clients 2 --pipeline 32 --ops 64",
    ] {
        let mut run = loadgen(&format!("--unix-socket {socket} --json {workload}"));
        assert_eq!(exits(0, run.env("SKIPKV_CACERT", &cert)).json()["addr"], socket);
    }
    let said = exits(0, loadgen("--ops 10 --json").env("SKIPKV_UNIX_SOCKET", &socket));
    assert_eq!(said.json()["addr"], socket);
}

#[test]
fn a_missing_socket_is_an_error_only_if_a_flag_names_it() {
    let folder = TempDir::new().unwrap();
    let socket = format!("{}/socket", folder.path().display());
    exits(2, &mut loadgen(&format!("--unix-socket {socket}"))).assert_noted(&socket);
    exits(0, loadgen("--ops 10").env("SKIPKV_UNIX_SOCKET", &socket)).assert_noted("Started");
}
