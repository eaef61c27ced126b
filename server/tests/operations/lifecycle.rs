//! Signals, and what probes and systemd are told from the start to the stop.

use std::fs::File;
use std::io::{Read, Write};
#[cfg(target_os = "linux")]
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::process::Stdio;
use std::time::Duration;

use rustix::fs::{CWD, FileType, Mode, mknodat};
use rustix::process::{Pid, Signal, kill_process};

use skipkv_testkit::{Connection, Files, Process, Watched, eventually, tls_client};

#[test]
fn a_signal_that_is_not_meant_to_stop_it_is_logged_and_survived() {
    let server = Process::start(&[]);
    let mut client = Connection::to(server.addr);
    for (signal, logged) in [
        (Signal::HUP, "there is no --password-file or --tls-cert to reload"),
        (Signal::USR1, "ignoring SIGUSR1"),
        (Signal::USR2, "ignoring SIGUSR2"),
        (Signal::ALARM, "ignoring SIGALRM"),
        (Signal::VTALARM, "ignoring SIGVTALRM"),
        (Signal::PROF, "ignoring SIGPROF"),
        (Signal::IO, "ignoring SIGIO"),
        (Signal::XFSZ, "ignoring SIGXFSZ"),
    ] {
        server.signal(signal);
        server.await_log(logged, 1);
        client.check("ping => PONG");
    }
    server.signal(Signal::PIPE);
    server.signal(Signal::TERM);
    let (status, logs) = server.wait();
    assert!(status.success() && logs.contains("received SIGTERM"), "{logs}");
}

#[test]
fn before_it_is_ready_sighup_is_survived_and_sigterm_stops_it_at_once() {
    let (files, mut command) = (Files::new(), Process::command());
    let pipe = files.path("password");
    mknodat(CWD, &pipe, FileType::Fifo, Mode::RWXU, 0).unwrap();
    command.args(["--port=0", "--password-file", &pipe]).stderr(Stdio::piped());
    let server = command.spawn().unwrap();
    // This returns once the server has opened the pipe, where it then waits for the password.
    let _writer = File::create(&pipe).unwrap();
    for signal in [Signal::HUP, Signal::TERM] {
        kill_process(Pid::from_child(&server), signal).unwrap();
    }
    let output = server.wait_with_output().unwrap();
    let logs = String::from_utf8(output.stderr).unwrap();
    assert!(output.status.success() && logs.contains("before the data had loaded"), "{logs}");
}

#[test]
fn while_it_stops_it_is_live_and_not_healthy() {
    let watched = Watched::start(&[]);
    let mut unfinished = Connection::to(watched.server.addr);
    unfinished.send_bytes(b"ping\npi");
    unfinished.read().unwrap();
    assert_eq!(watched.status("/health"), 200);
    watched.server.signal(Signal::TERM);
    eventually(|| watched.status("/health") == 503);
    assert_eq!(watched.get("/live"), "ok\n");
}

#[test]
fn a_reply_over_tls_is_whole_though_it_is_read_after_the_signal() {
    let (files, len) = (Files::new(), 16_000_000);
    let (cert, key) = files.identity("server");
    let server = Process::start(&["--tls-cert", &cert, "--tls-key", &key]);
    let mut client = tls_client(server.addr, &cert);
    client.write_all(format!("setrange k {} v\nget k\n", len - 1).as_bytes()).unwrap();
    client.read_exact(&mut [0; 100]).unwrap();
    server.signal(Signal::TERM);
    server.await_log("stopping", 1);
    let mut rest = Vec::new();
    client.read_to_end(&mut rest).unwrap();
    assert_eq!(100 + rest.len(), format!(":{len}\r\n${len}\r\n").len() + len + 2);
    assert!(rest.ends_with(b"v\r\n"));
}

#[test]
fn systemd_hears_of_the_start_a_reload_and_the_stop() {
    let files = Files::new();
    let path = files.path("notify");
    let mut sockets = vec![(path.clone(), SocketAddr::from_pathname(&path))];
    #[cfg(target_os = "linux")]
    sockets.push((format!("@{path}"), SocketAddr::from_abstract_name(&path)));
    for (name, addr) in sockets {
        let systemd = UnixDatagram::bind_addr(&addr.unwrap()).unwrap();
        systemd.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
        let hear = || {
            let mut message = [0; 100];
            let len = systemd.recv(&mut message).unwrap();
            String::from_utf8_lossy(&message[..len]).into_owned()
        };
        let server = Process::spawn(Process::command().arg("--port=0").env("NOTIFY_SOCKET", name));
        assert_eq!(hear(), "READY=1");
        server.signal(Signal::HUP);
        let micros = hear().strip_prefix("RELOADING=1\nMONOTONIC_USEC=").unwrap().parse::<u64>();
        assert!(micros.unwrap() > 0);
        assert_eq!(hear(), "READY=1");
        Connection::to(server.addr).send_bytes(b"shutdown\n");
        assert_eq!(hear(), "STOPPING=1");
        assert!(server.wait().0.success());
    }
}
