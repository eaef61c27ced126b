//! Flags that a member will not start with.

use std::path::Path;

use skipkv_testkit::{Folder, Port, assert_says, refusal};

#[test]
fn each_bad_flag_is_named() {
    let (folder, ports) = (Folder::new(), [(); 2].map(|()| Port::claim()));
    let [a, b] = ports.each_ref().map(|port| port.addr);
    for (flags, named) in [
        (format!("--member-id 1 --cluster 1={a}"), "--data-dir"),
        ("--data-dir D --member-id 1".into(), "--cluster"),
        (format!("--data-dir D --cluster 1={a}"), "--member-id"),
        ("--data-dir D --join".into(), "--member-id"),
        (format!("--data-dir D --member-id 0 --cluster 0={a}"), "--member-id"),
        (format!("--data-dir D --member-id 3 --cluster 1={a},2={b}"), "--cluster"),
        (format!("--data-dir D --member-id 1 --cluster 1={a},1={b}"), "--cluster"),
        (format!("--data-dir D --member-id 1 --cluster 1={a},2={a}"), "--cluster"),
        (format!("--data-dir D --member-id 1 --cluster {a}"), "--cluster"),
        ("--data-dir D --member-id 1 --cluster 1=127.0.0.1".into(), "--cluster"),
        (format!("--data-dir D --member-id 1 --cluster 1={a} --fsync everysec"), "--fsync"),
        ("--election-timeout 2s".into(), "--member-id"),
        (format!("--data-dir D --member-id 1 --cluster 1={a} --election-timeout 9ms"), "100ms"),
        (format!("--data-dir D --member-id 1 --cluster 1={a} --advertise {b}"), "--advertise"),
    ] {
        let words = flags.split(' ').map(|word| if word == "D" { &folder.path } else { word });
        assert_says(refusal(&Vec::from_iter(words)), &[named]);
        assert!(!Path::new(&folder.path).exists(), "{flags} made the directory");
    }
}

#[test]
fn a_raft_port_that_is_taken_is_named() {
    let (folder, taken) = (Folder::new(), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    let addr = taken.local_addr().unwrap();
    let flags = ["--data-dir", &folder.path, "--member-id", "1", "--cluster", &format!("1={addr}")];
    assert_says(refusal(&flags), &[&addr.port().to_string()]);
}

#[test]
fn listening_beyond_loopback_needs_a_password() {
    let (folder, port) = (Folder::new(), Port::claim());
    let list = format!("1={}", port.addr);
    let member = ["--data-dir", &folder.path, "--member-id", "1", "--cluster", &list];
    // No machine has this address, so even a server without the rule could not listen on it.
    let text = refusal(&[&member[..], &["--bind", "192.0.2.1"]].concat());
    assert_says(text, &["--password-file", "--allow-no-password"]);

    // A member that is alone dials no one.
    let list = format!("1=192.0.2.1:{}", port.addr.port());
    let text = refusal(&[&member[..4], &["--cluster", &list]].concat());
    assert_says(text, &["--cluster", "--password-file", "--allow-no-password"]);
}
