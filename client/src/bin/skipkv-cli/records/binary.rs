//! Files that are not text: what each is, and how its data can be imported.
//!
//! This runs before decoding, because a legacy code page accepts any bytes at all.

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};

use super::text::{Input, peek};
use super::{Format, Result, Settings, bad_file, gzip};

const HEAD_BYTES: u64 = 16 << 10;

const RDB: &str = "a Redis snapshot (RDB); start a Redis on it with `redis-server --bind 127.0.0.1 \
    --port 6390 --dir DIR --dbfilename FILE`, then run `skipkv-cli import --from \
    redis://127.0.0.1:6390`";
pub const AOF: &str = "a part of a Redis append-only file (AOF); start a Redis on a copy of its data \
    directory with `redis-server --bind 127.0.0.1 --port 6390 --dir DIR --appendonly yes`, then run \
    `skipkv-cli import --from redis://127.0.0.1:6390`";
const RESP: &str = "commands in the Redis protocol (RESP), as in an append-only file; send them to \
    skipkv with `redis-cli -h HOST -p PORT -n DB --pipe < FILE`";
const SNAPSHOT: &str = "a skipkv snapshot; make a data directory from it with `skipkv-server check \
    DIR --backup --salvage NEW_DIR`, start `skipkv-server --data-dir NEW_DIR`, and copy from that \
    server with `skipkv-cli import --from`";
const LOG: &str = "a skipkv log; start `skipkv-server --data-dir DIR` on its directory, and copy \
    from that server with `skipkv-cli import --from`";
const ETCD: &str = "a bbolt database, such as an etcd snapshot; start an etcd from it, then run \
    `etcdctl get --prefix '' -w json | skipkv-cli import`";
const SQLITE: &str = "an SQLite database; run `sqlite3 -json FILE 'SELECT k AS key, v AS value FROM \
    t' | skipkv-cli import` with the names of your table and columns";
const ZIP: &str = "a zip archive, or a workbook such as .xlsx or .ods; save a workbook as CSV, or \
    run `unzip -p FILE MEMBER | skipkv-cli import`";
const TAR: &str = "a tar archive; run `tar -xOf FILE MEMBER | skipkv-cli import`";
const UTF_32: &str = "text in UTF-32; run `iconv -f utf-32 -t utf-8 FILE | skipkv-cli import`";
const OTHER: &str = "binary data, not text; save its keys and values as CSV or JSON, or store it \
    as one value with `skipkv-cli -x set KEY < FILE`";

/// An offset, the bytes that stand there, and what the file then is.
const SIGNATURES: &[(usize, &[u8], &str)] = &[
    (257, b"ustar", TAR),
    (0, b"REDIS00", RDB),
    (0, b"VALKEY0", RDB),
    (0, b"skipkvSN", SNAPSHOT),
    (0, b"skipkvLG", LOG),
    (16, b"\xed\xda\x0c\xed", ETCD),
    (0, b"SQLite format 3\0", SQLITE),
    (0, b"PAR1\x15", "a Parquet file; convert it to CSV or JSON Lines"),
    (0, b"PK\x03\x04", ZIP),
    (0, b"PK\x05\x06", ZIP),
    (0, b"\xd0\xcf\x11\xe0", "an Office document, such as an .xls workbook; save it as CSV"),
    (0, b"%PDF-", "a PDF document; get its data as CSV or JSON"),
    (0, b"7z\xbc\xaf", "a 7-Zip archive; unpack it first"),
    (0, gzip::MAGIC, "compressed with gzip twice; run `gzip -dc FILE | skipkv-cli import`"),
    (0, b"\x28\xb5\x2f\xfd", "compressed with zstd; run `zstd -dc FILE | skipkv-cli import`"),
    (0, b"\xfd7zXZ\0", "compressed with xz; run `xz -dc FILE | skipkv-cli import`"),
    (4, b"1AY&SY", "compressed with bzip2; run `bzip2 -dc FILE | skipkv-cli import`"),
    (0, b"\x04\x22\x4d\x18", "compressed with LZ4; run `lz4 -dc FILE | skipkv-cli import`"),
    (0, b"\xff\xfe\0\0", UTF_32),
    (0, b"\0\0\xfe\xff", UTF_32),
];

/// Gives the input back if it may be text.
pub fn refuse<'a>(input: Input<'a>, settings: &Settings) -> Result<Input<'a>> {
    let (head, input) = peek(input, HEAD_BYTES)?;
    if let Some(kind) = known_kind(&head, settings) {
        return bad_file(format!("this is {kind}"));
    }
    let encoding = Encoding::for_bom(&head).map(|(encoding, _)| encoding).or(settings.encoding);
    if encoding.is_some_and(|encoding| encoding == UTF_16LE || encoding == UTF_16BE) {
        return Ok(input);
    }
    if let Some(name) = unmarked_utf16(&head).filter(|_| encoding.is_none()) {
        return bad_file(format!("this is UTF-16 with no byte-order mark; give --encoding {name}"));
    }
    // Compressed or random bytes have five times as many.
    let controls = head.iter().filter(|&&byte| is_odd_control(byte.into())).count();
    if !is_utf8(&head) && controls * 50 > head.len() {
        return bad_file(format!("this is {OTHER}"));
    }
    Ok(input)
}

fn known_kind(head: &[u8], settings: &Settings) -> Option<&'static str> {
    if is_resp(head) && settings.format != Some(Format::Lines) {
        // Redis 7 keeps the rest of the data in other files.
        return Some(if settings.name.ends_with(".incr.aof") { AOF } else { RESP });
    }
    // Text may start with any word, such as the host name REDIS001.
    if is_utf8(head) && !head.iter().any(|&byte| is_odd_control(byte.into())) {
        return None;
    }
    let stands_at = |at: usize, bytes| head.get(at..).is_some_and(|rest| rest.starts_with(bytes));
    let &(.., kind) = SIGNATURES.iter().find(|(at, bytes, _)| stands_at(*at, bytes))?;
    // Loading an AOF as a snapshot would lose the commands that follow this part of it.
    let aof_flags: [&[u8]; 2] = [b"aof-preamble\xc0\x01", b"aof-base\xc0\x01"];
    let starts_aof = (0..256).any(|at| aof_flags.iter().any(|flag| stands_at(at, flag)));
    Some(if kind == RDB && starts_aof { AOF } else { kind })
}

fn is_resp(head: &[u8]) -> bool {
    let mut lines = head.split(|&byte| byte == b'\n').skip_while(|line| line.starts_with(b"#TS:"));
    b"*$".iter().all(|sign| match lines.next().map(<[u8]>::trim_ascii) {
        Some([first, digits @ ..]) => {
            first == sign && !digits.is_empty() && digits.iter().all(u8::is_ascii_digit)
        }
        _ => false,
    })
}

/// The last character may be cut off.
fn is_utf8(head: &[u8]) -> bool {
    str::from_utf8(head).err().is_none_or(|error| error.error_len().is_none())
}

/// Not a line end, tab, escape or separator, which text files have.
fn is_odd_control(code: u16) -> bool {
    matches!(code, 0..=8 | 0x0e..=0x19)
}

fn unmarked_utf16(head: &[u8]) -> Option<&'static str> {
    let reads_as_text = |unit: fn([u8; 2]) -> u16| {
        let units = head.as_chunks().0.iter().map(|&pair| unit(pair));
        let ascii = units.clone().filter(|&code| code < 0x80).count();
        // Short keys with NUL bytes between them have some such pairs too, but no line end.
        let has_line_end = units.clone().any(|code| matches!(code, 0x0a | 0x0d));
        let needed = if has_line_end { units.len() / 4 } else { units.len() };
        ascii >= needed.max(1) && !units.clone().any(is_odd_control)
    };
    if reads_as_text(u16::from_le_bytes) {
        return Some("utf-16le");
    }
    reads_as_text(u16::from_be_bytes).then_some("utf-16be")
}
