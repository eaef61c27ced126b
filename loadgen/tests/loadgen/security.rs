//! Passwords and TLS.

use std::fs;

use skipkv_testkit::Connection;
use tempfile::TempDir;

use super::support::{exits, loadgen, server};

pub fn file(folder: &TempDir, name: &str, text: &str) -> String {
    let path = folder.path().join(name);
    fs::write(&path, text).unwrap();
    path.to_str().unwrap().into()
}

/// The files of a self-signed certificate for `host` and of its key.
pub fn certificate(folder: &TempDir, label: &str, host: &str) -> (String, String) {
    let made = rcgen::generate_simple_self_signed([host.to_owned()]).unwrap();
    let key = file(folder, &format!("{label}.key"), &made.signing_key.serialize_pem());
    (file(folder, &format!("{label}.pem"), &made.cert.pem()), key)
}

#[test]
fn the_password_comes_from_a_file_or_the_environment_and_is_never_shown() {
    let folder = TempDir::new().unwrap();
    let secret = file(&folder, "secret", "open sesame\n");
    let server = server(&["--password-file", &secret]);
    let run = || loadgen(&format!("--addr {} --ops 100", server.addr()));

    exits(2, &mut run()).assert_noted("give --password-file");
    exits(2, run().arg("--password-file").arg(folder.path().join("lost"))).assert_noted("lost");
    let wrong = exits(2, run().env("SKIPKV_PASSWORD", "shut sesame"));
    wrong.assert_noted("WRONGPASS");
    let from_file = exits(0, run().args(["--password-file", &secret]));
    let from_variable = exits(0, run().env("SKIPKV_PASSWORD", "open sesame"));
    for said in [wrong, from_file, from_variable] {
        assert!(!(said.stdout + &said.stderr).contains("sesame"));
    }

    let mut owner = Connection::to(server.addr());
    owner.check(r#"AUTH "open sesame" => OK"#);
    assert_eq!(owner.size(), 0);
}

#[test]
fn tls_carries_small_requests_and_batches_of_many_records() {
    let folder = TempDir::new().unwrap();
    let (cert, key) = certificate(&folder, "server", "127.0.0.1");
    let secret = file(&folder, "secret", "sesame");
    let server = server(&["--tls-cert", &cert, "--tls-key", &key, "--password-file", &secret]);
    for workload in [
        "--ops 500 --mix 30/30/30/10",
        "--preset ycsb-f --keys 8 --value-size 300000 --clients 2 --pipeline 32 --ops 64",
    ] {
        let mut run = loadgen(&format!("--addr {} {workload}", server.addr()));
        let said = exits(0, run.args(["--cacert", &cert, "--password-file", &secret]));
        assert!(said.stdout.contains("Check passed"));
    }
}

#[test]
fn a_certificate_must_be_trusted_and_name_the_host() {
    let folder = TempDir::new().unwrap();
    let (cert, key) = certificate(&folder, "server", "db.example");
    let (stranger, _) = certificate(&folder, "stranger", "127.0.0.1");
    let server = server(&["--tls-cert", &cert, "--tls-key", &key]);
    let run = || loadgen(&format!("--addr {} --ops 10", server.addr()));

    exits(2, run().args(["--cacert", &cert])).assert_noted("not valid for name");
    exits(2, run().args(["--cacert", &stranger])).assert_noted("invalid peer certificate");
    exits(2, run().arg("--tls").env("SSL_CERT_FILE", &stranger))
        .assert_noted("invalid peer certificate");
    exits(2, &mut run()).assert_noted("give --tls or --cacert");
}
