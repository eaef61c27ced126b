//! A certificate or password that is replaced while the server runs.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::fs::symlink;

use rcgen::{CertificateParams, KeyPair, date_time_ymd};
use rustix::fs::{CWD, FileType, Mode, mknodat};
use rustix::process::Signal;
use skipkv_testkit::{Connection, Files, Process, over_tls, tls_client};

#[test]
fn sighup_puts_a_good_password_in_force_and_no_other() {
    let files = Files::new();
    let path = files.write("password", "first-secret");
    let server = Process::start(&["--password-file", &path]);
    let mut known = Connection::to(server.addr);
    files.write("password", "second-secret\n");
    known.check("auth first-secret => OK");
    server.signal(Signal::HUP);
    server.await_log("reloaded the password", 1);
    known.check("ping => PONG");

    let spoil: [&dyn Fn(); 4] = [
        &|| drop(files.write("password", "")),
        &|| drop(files.write("password", "first-secret\nand more")),
        &|| fs::remove_file(&path).unwrap(),
        &|| mknodat(CWD, &path, FileType::Fifo, Mode::RWXU, 0).unwrap(),
    ];
    for (times, spoil) in (1..).zip(spoil) {
        spoil();
        server.signal(Signal::HUP);
        server.await_log("WARN keeping the old password", times);
        Connection::to(server.addr).check(
            "ping => -NOAUTH...
             auth first-secret => -WRONGPASS...
             auth second-secret => OK",
        );
    }
    server.signal(Signal::TERM);
    assert!(!server.wait().1.contains("secret"));
}

fn dated_identity(files: &Files, year: i32) -> (String, String) {
    let (key, mut params) =
        (KeyPair::generate().unwrap(), CertificateParams::new(["127.0.0.1".to_owned()]).unwrap());
    (params.not_before, params.not_after) = (date_time_ymd(year, 1, 1), date_time_ymd(year, 2, 1));
    let cert = files.write(&format!("{year}.pem"), params.self_signed(&key).unwrap().pem());
    (cert, files.write(&format!("{year}.key"), key.serialize_pem()))
}

#[test]
fn sighup_puts_a_good_certificate_in_force_and_no_other() {
    let files = Files::new();
    let [old, new] = ["old", "new"].map(|name| files.identity(name));
    let (cert, key) = (files.path("cert"), files.path("key"));
    let install = |new_cert: &str, new_key: &str| {
        fs::copy(new_cert, &cert).and_then(|_| fs::copy(new_key, &key)).unwrap();
    };
    install(&old.0, &old.1);
    let server = Process::start(&["--tls-cert", &cert, "--tls-key", &key]);
    let is_served = |cert: &str| over_tls(server.addr, cert, "quit\n").is_ok();
    let mut connected = tls_client(server.addr, &old.0);
    connected.write_all(b"ping\n").unwrap();

    let [expired, early] = [2001, 3001].map(|year| dated_identity(&files, year));
    let junk = "-----BEGIN CERTIFICATE-----\nAAAAAAAA\n-----END CERTIFICATE-----\n";
    let damaged = files.write("damaged", fs::read_to_string(&new.0).unwrap() + junk);
    let half = files.write("half", &fs::read(&new.0).unwrap()[..200]);
    for (cert, key, cause) in [
        (&new.0, &old.1, "are they a pair?"),
        (&half, &new.1, "cannot read --tls-cert"),
        (&expired.0, &expired.1, "has expired"),
        (&early.0, &early.1, "is not valid yet"),
        (&damaged, &new.1, "holds a damaged certificate"),
    ] {
        install(cert, key);
        server.signal(Signal::HUP);
        server.await_log(cause, 1);
        assert!(is_served(&old.0), "{cause}");
    }
    server.await_log("WARN keeping the old certificate", 5);

    let chain = [&new.0, &early.0].map(|cert| fs::read_to_string(cert).unwrap()).concat();
    install(&files.write("chain", chain), &new.1);
    server.signal(Signal::HUP);
    server.await_log("reloaded the certificate", 1);
    assert!(is_served(&new.0) && !is_served(&old.0));
    let mut replies = String::new();
    connected.write_all(b"quit\n").and_then(|()| connected.read_to_string(&mut replies)).unwrap();
    assert_eq!(replies, "+PONG\r\n+OK\r\n");
}

/// Kubernetes and certbot both renew by pointing a link at new files.
#[test]
fn a_renewed_certificate_is_served_without_a_signal() {
    let (files, old, new) = (Files::new(), Files::new(), Files::new());
    let (_, (new_cert, _)) = (old.identity("tls"), new.identity("tls"));
    symlink(old.path(""), files.path("live")).unwrap();
    let (cert, key) = (files.path("live/tls.pem"), files.path("live/tls.key"));
    let server = Process::start(&["--tls-cert", &cert, "--tls-key", &key]);
    symlink(new.path(""), files.path("next")).unwrap();
    fs::rename(files.path("next"), files.path("live")).unwrap();
    server.await_log("reloaded the certificate", 1);
    assert_eq!(over_tls(server.addr, &new_cert, "quit\n").unwrap(), "+OK\r\n");
}

#[test]
#[cfg(target_os = "linux")]
fn a_renewal_that_fails_for_a_passing_reason_is_tried_again() {
    let files = Files::new();
    let (cert, key) = files.identity("tls");
    let server = Process::start(&["--tls-cert", &cert, "--tls-key", &key]);
    server.without_descriptors(|| {
        files.identity("tls");
        server.await_log("keeping the old certificate", 1);
    });
    server.await_log("reloaded the certificate", 1);
    assert_eq!(over_tls(server.addr, &cert, "quit\n").unwrap(), "+OK\r\n");
}

#[test]
fn an_expired_certificate_at_the_start_is_a_warning() {
    let files = Files::new();
    let (cert, key) = dated_identity(&files, 2001);
    let server = Process::start(&["--tls-cert", &cert, "--tls-key", &key]);
    assert!(server.first_logs.contains("has expired"), "{}", server.first_logs);
}
