use std::fs;

use tempfile::TempDir;

use super::{Cli, run};

pub fn write(folder: &TempDir, name: &str, content: &str) -> String {
    let path = folder.path().join(name);
    fs::write(&path, content).unwrap();
    path.to_str().unwrap().into()
}

/// The paths of a new self-signed certificate for `host`, and of its key.
pub fn certificate(folder: &TempDir, name: &str, host: &str) -> (String, String) {
    let made = rcgen::generate_simple_self_signed([host.into()]).unwrap();
    let key = write(folder, &format!("{name}.key"), &made.signing_key.serialize_pem());
    (write(folder, name, &made.cert.pem()), key)
}

#[test]
fn the_password_comes_from_a_file_or_the_environment() {
    let folder = TempDir::new().unwrap();
    let cli = Cli::start(&["--password-file", &write(&folder, "server", "open sesame\n")]);
    cli.run(&["add", "1"], "").fails(1, "SKIPKV_PASSWORD");
    cli.run(&["import"], "a\n").fails(1, "SKIPKV_PASSWORD");
    let with = |password| run(cli.command(&["add", "1"]).env("SKIPKV_PASSWORD", password), b"");
    assert!(!with("guess").fails(1, "WRONGPASS").err.contains("guess"));
    assert_eq!(with("open sesame").ok(), "1\n");
    let file = write(&folder, "client", "\u{feff}open sesame\r\n");
    assert_eq!(cli.run(&["--password-file", &file, "add", "2"], "").ok(), "1\n");
    cli.run(&["--password-file", &write(&folder, "empty", "\n"), "ping"], "").fails(2, "empty");
}

#[test]
fn tls_needs_a_trusted_certificate() {
    let folder = TempDir::new().unwrap();
    let (cert, key) = certificate(&folder, "server", "127.0.0.1");
    let (stranger, _) = certificate(&folder, "stranger", "127.0.0.1");
    let cli = Cli::start(&["--tls-cert", &cert, "--tls-key", &key]);
    let long = "x".repeat(1 << 20);
    assert!(cli.run(&["--cacert", &cert], format!("echo {long}\n")).ok() == format!("{long}\n"));
    cli.run(&["--cacert", &stranger, "ping"], "").fails(2, "invalid peer certificate");
    cli.run(&["--cacert", &key, "ping"], "").fails(2, "no PEM certificate");
    cli.run(&["ping"], "").fails(2, "TLS");

    let with_roots = |roots| run(cli.command(&["--tls", "ping"]).env("SSL_CERT_FILE", roots), b"");
    assert_eq!(with_roots(&cert).ok(), "PONG\n");
    with_roots(&stranger).fails(2, "invalid peer certificate");
    let other_issuer = folder.path().join("other.pem");
    let mut other = rcgen::CertificateParams::default();
    other.distinguished_name.push(rcgen::DnType::CommonName, "other");
    let other = other.self_signed(&rcgen::KeyPair::generate().unwrap()).unwrap();
    std::fs::write(&other_issuer, other.pem()).unwrap();
    cli.run(&["--cacert", other_issuer.to_str().unwrap(), "ping"], "").fails(2, "with --cacert");
}

#[test]
fn tls_needs_the_right_name() {
    let folder = TempDir::new().unwrap();
    let (cert, key) = certificate(&folder, "server", "other.test");
    let cli = Cli::start(&["--tls-cert", &cert, "--tls-key", &key]);
    cli.run(&["--cacert", &cert, "ping"], "").fails(2, "not valid for name");
}
