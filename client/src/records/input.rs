//! Opens the input as text, or says what kind of file it is instead.

use encoding_rs::{Encoding, UTF_8};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::fault::{Result, bad_file};
use super::gzip;
use super::settings::{Format, Settings};
use super::text::{Input, Text, peek};

const HEAD_BYTES: usize = 16 << 10;

const RDB: &str = "a Redis snapshot (RDB); start a Redis on it with `redis-server --bind 127.0.0.1 \
    --port 6390 --dir DIR --dbfilename FILE`, then run `skipkv-cli import --from \
    redis://127.0.0.1:6390`";
const AOF: &str = "a part of a Redis append-only file (AOF); start a Redis on a copy of its data \
    directory with `redis-server --bind 127.0.0.1 --port 6390 --dir DIR --appendonly yes`, then run \
    `skipkv-cli import --from redis://127.0.0.1:6390`";
const RESP: &str = "commands in the Redis protocol (RESP), as in an append-only file; send them to \
    skipkv with `redis-cli -h HOST -p PORT -n DB --pipe < FILE`";
const BACKUP: &str = "a skipkv backup or snapshot; run `skipkv-server restore FILE --data-dir NEW`, \
    and start a server on that data directory";
const LOG: &str = "a skipkv log; start `skipkv-server --data-dir DIR` on its data directory, and \
    copy from that server with `skipkv-cli import --from`";
const ETCD: &str = "a bbolt database, such as an etcd snapshot; start an etcd from it, then run \
    `etcdctl get --prefix '' -w json | skipkv-cli import`";
const ETCD_FIELDS: &str = "the output of `etcdctl get -w fields`; run that with `-w json` instead";

/// An offset, the bytes that stand there, and what the file then is.
const SIGNATURES: [(usize, &[u8], &str); 6] = [
    (0, b"REDIS00", RDB),
    (0, b"VALKEY0", RDB),
    (0, b"skipkvSN", BACKUP),
    (0, b"skipkvLG", LOG),
    (0, b"skipkvRL", LOG),
    (16, b"\xed\xda\x0c\xed", ETCD),
];

/// For gzip, this changes the name in `settings` to that of the file inside.
pub fn open<'a>(input: Input<'a>, settings: &mut Settings) -> Result<Text<'a>> {
    let (head, input) = peek(gzip::unpack(input, &mut settings.name)?, HEAD_BYTES)?;
    let encoding = Encoding::for_bom(&head).map(|(marked, _)| marked).or(settings.encoding);
    let transcoded = encoding.filter(|&encoding| encoding != UTF_8);
    let decoded = DecodeReaderBytesBuilder::new()
        .encoding(transcoded)
        .utf8_passthru(true)
        .strip_bom(true)
        .build(input);
    let mut text = Text::new(Box::new(decoded), transcoded, settings.encoding == Some(UTF_8));

    if let Some(kind) = text_of_a_store(&head, settings) {
        return bad_file(format!("this is {kind}"));
    }
    // Signatures are as short as `BM` and `MZ`, so they count only in a file that is not text.
    let start = text.head(HEAD_BYTES);
    let (has_nul, is_short) = (start.contains('\0'), start.len() < HEAD_BYTES / 2);
    let fault = text.check_end().err().filter(|_| is_short);
    if fault.is_none() && !has_nul {
        return Ok(text);
    }
    if let Some(kind) = file_of_a_store(&head) {
        return bad_file(format!("this is {kind}"));
    }
    let Some(kind) = infer::get(&head) else { return Ok(text) };
    let named = format!(
        "this starts like a .{} file ({}), which import does not read; unpack it, or save its data \
         as CSV or JSON",
        kind.extension(),
        kind.mime_type()
    );
    bad_file(match fault.filter(|_| !head.contains(&0)) {
        Some(fault) => format!("{named}. If it is text: {fault}"),
        None => named,
    })
}

fn file_of_a_store(head: &[u8]) -> Option<&'static str> {
    let stands_at = |at: usize, bytes| head.get(at..).is_some_and(|rest| rest.starts_with(bytes));
    let &(.., kind) = SIGNATURES.iter().find(|(at, bytes, _)| stands_at(*at, bytes))?;
    // Loading an AOF as a snapshot would lose the commands that follow this part of it.
    let aof_flags: [&[u8]; 2] = [b"aof-preamble\xc0\x01", b"aof-base\xc0\x01"];
    let starts_aof = (0..256).any(|at| aof_flags.iter().any(|flag| stands_at(at, flag)));
    Some(if kind == RDB && starts_aof { AOF } else { kind })
}

fn text_of_a_store(head: &[u8], settings: &Settings) -> Option<&'static str> {
    let head = String::from_utf8_lossy(head);
    let mut lines = head.lines().skip_while(|line| line.starts_with("#TS:"));
    let first = lines.next().filter(|_| settings.format != Some(Format::Lines))?;
    let is_length =
        |line: &str, sign| line.strip_prefix(sign).is_some_and(|n| n.parse::<u64>().is_ok());
    if is_length(first, '*') && lines.next().is_some_and(|line| is_length(line, '$')) {
        // Redis 7 keeps the rest of the data in other files.
        return Some(if settings.name.ends_with(".incr.aof") { AOF } else { RESP });
    }
    match first.split(' ').collect::<Vec<_>>()[..] {
        ["file", _, "seq", _, "type", ..] => Some(AOF),
        ["\"ClusterID\"", ":", _] => Some(ETCD_FIELDS),
        _ => None,
    }
}
