//! The Raft port. No bytes get a stranger through the handshake, on either side of it. A member's
//! messages and entries are refused or else survive a round trip, and no batch in them panics.
#![no_main]

use std::io::Cursor;
use std::sync::{Arc, LazyLock};

use libfuzzer_sys::fuzz_target;
use skipkv_engine::KeyOrder;
use skipkv_engine::disk::Position;
use skipkv_engine::disk::raft::codec::Codec;
use skipkv_engine::disk::raft::{self, Assembler, Entry, Identity};
use skipkv_server::fuzzing::Password;
use skipkv_server::fuzzing::wire::{
    Connection, Contact, Credentials, Envelope, Introduction, Request, Response, Transport, Witness,
};
use tokio::runtime::{Builder, Runtime};

/// What a dialer sends before its first frame: the magic, the version, its id and its nonce.
const HELLO: [&[u8]; 4] = [b"skipkvRF", &2_u32.to_le_bytes(), &2_u64.to_le_bytes(), &[0; 32]];

static RUNTIME: LazyLock<Runtime> =
    LazyLock::new(|| Builder::new_current_thread().build().unwrap());

/// Its log is closed and removed at once, since only a handshake that succeeds writes there.
static MEMBER: LazyLock<Credentials> = LazyLock::new(|| {
    let keyspace = skipkv_fuzz::keyspace(KeyOrder::Numeric, 1);
    let folder = tempfile::tempdir().unwrap();
    let opened = raft::open(&folder.path().join("data"), 1, None, &keyspace).unwrap();
    opened.log.close();
    opened.log_thread.join().unwrap();
    Credentials {
        log: opened.log,
        witness: Witness::default(),
        password: Some(Arc::new(Password::new(b"the fuzzer cannot sign with this"))),
        has_numeric_order: true,
        databases: 1,
        contact: Contact { client: "host:1".parse().unwrap(), sentinel_port: None },
    }
});

fuzz_target!(|data: &[u8]| {
    let &[kind, ref input @ ..] = data else { return };
    match kind % 8 {
        0 => meet(input.to_vec(), input.to_vec()),
        // Checksums would reject random bytes at once, so these are put in sound frames.
        1 => {
            meet([HELLO.concat(), frame(input)].concat(), [frame(&[0; 32]), frame(input)].concat())
        }
        2 => drop(round_trip::<Introduction>(input)),
        3 => drop(round_trip::<Response>(input)),
        4 => drop(round_trip::<Identity>(input)),
        5 => assemble(&round_trip::<Vec<Entry>>(input).unwrap_or_default()),
        _ => take_request(input),
    }
});

fn frame(body: &[u8]) -> Vec<u8> {
    [&(body.len() as u32).to_le_bytes(), &crc32fast::hash(body).to_le_bytes(), body].concat()
}

/// The other side sends these bytes, and reads whatever it is sent.
fn connection(bytes: Vec<u8>) -> Connection {
    Connection::new(Transport::plain(tokio::io::join(Cursor::new(bytes), tokio::io::sink())))
}

fn meet(from_dialer: Vec<u8>, from_listener: Vec<u8>) {
    let member = &*MEMBER;
    RUNTIME.block_on(async {
        assert!(member.answer(&mut connection(from_dialer)).await.is_err());
        assert!(member.greet(&mut connection(from_listener), 2).await.is_err());
    });
}

/// A number has several spellings, so only the second encoding must equal the first.
fn round_trip<T: Codec>(input: &[u8]) -> Option<T> {
    let value = T::from_bytes(input)?;
    let bytes = value.to_bytes();
    assert_eq!(T::from_bytes(&bytes).expect("its own bytes are sound").to_bytes(), bytes);
    Some(value)
}

fn take_request(input: &[u8]) {
    let Some(envelope) = round_trip::<Envelope>(input) else { return };
    // Before the handshake, a connection takes only short frames.
    if let Ok(received) = RUNTIME.block_on(connection(frame(input)).receive::<Envelope>()) {
        assert_eq!(received.to_bytes(), envelope.to_bytes());
    }
    match envelope.request {
        Request::Append(append) | Request::Heartbeat(append) => assemble(&append.entries),
        Request::SnapshotFrame(payload) => drop(Position::default().advance(&payload)),
        _ => {}
    }
}

fn assemble(entries: &[Entry]) {
    let (mut assembler, mut position) = (Assembler::default(), Position::default());
    for entry in entries {
        let Some(chunks) = assembler.add(entry, position.revision) else { continue };
        assert!(assembler.is_empty());
        if position.advance(&chunks.concat()).is_err() {
            return;
        }
    }
}
