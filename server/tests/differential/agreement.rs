//! When two replies count as the same: byte for byte, but for what docs/from-redis.md lists.

use std::time::Instant;

use super::generator::FIXED_DEADLINES;
use super::wire::{Frame, Request};

/// The errors that quote a client's word, which skipkv makes printable.
const QUOTING: [&str; 5] = [
    "-ERR unknown command '",
    "-ERR unknown subcommand '",
    "-ERR Unsupported option",
    "-ERR Syntax error in HELLO option '",
    "-ERR Unknown client type '",
];

/// Each server goes on to name its own setting.
const TOO_LONG: &str = "-ERR string exceeds maximum allowed size (";

#[derive(Clone, Copy)]
pub struct Rules {
    pub numeric_order: bool,
    /// Both servers were given every deadline after this.
    pub began: Instant,
}

impl Rules {
    pub fn agree(self, request: &Request, ours: &Frame, theirs: &Frame) -> bool {
        match request.keyword(0).as_str() {
            "keys" if theirs.is_array() => {
                ours.is_array() && self.same_keys(&request.0[1], &ours.items, &theirs.items)
            }
            "scan" if theirs.is_array() => {
                let options = request.0[2..].chunks(2);
                let pattern = options.rev().find(|pair| pair[0].eq_ignore_ascii_case(b"match"));
                let pattern = pattern.map_or(&b"*"[..], |pair| &pair[1]);
                (&ours.head, ours.items.first()) == (&theirs.head, theirs.items.first())
                    && self.same_keys(pattern, &ours.items[1].items, &theirs.items[1].items)
            }
            _ if ours == theirs => true,
            _ if theirs.head.starts_with(b"-") => same_error(request, ours, theirs),
            "ttl" | "expiretime" => self.same_time(ours, theirs, 1000),
            "pttl" | "pexpiretime" => self.same_time(ours, theirs, 1),
            "randomkey" => [ours, theirs].iter().all(|key| key.is_bulk()),
            "memory" => ours.integer().and(theirs.integer()).is_some(),
            "hello" => ours.head == theirs.head && impersonal(ours) == impersonal(theirs),
            "client" if request.keyword(1) == "id" => ours.integer().is_some(),
            _ => false,
        }
    }

    /// Ours have to be in key order; Redis's are in none.
    pub fn same_keys(self, pattern: &[u8], ours: &[Frame], theirs: &[Frame]) -> bool {
        let mut theirs = theirs.to_vec();
        theirs.sort_by_key(|key| {
            let number = canonical_number(&key.body).filter(|_| self.numeric_order);
            (number.is_none(), number, key.body.clone())
        });
        theirs.dedup();
        // In Redis `*` matches the empty key, but `**` does not.
        let only_stars = pattern.len() > 1 && pattern.iter().all(|&byte| byte == b'*');
        ours.iter().filter(|key| !(only_stars && key.body.is_empty())).eq(&theirs)
    }

    /// The servers read their clocks at different moments, unless the deadline was a Unix time.
    fn same_time(self, ours: &Frame, theirs: &Frame, unit_millis: i64) -> bool {
        let (Some(ours @ 0..), Some(theirs @ 0..)) = (ours.integer(), theirs.integer()) else {
            return false;
        };
        let is_fixed =
            (FIXED_DEADLINES..FIXED_DEADLINES + 5).contains(&(theirs / (1000 / unit_millis)));
        !is_fixed
            && (ours - theirs).abs()
                <= 2 + 2 * self.began.elapsed().as_millis() as i64 / unit_millis
    }
}

fn canonical_number(key: &[u8]) -> Option<i64> {
    let number: i64 = str::from_utf8(key).ok()?.parse().ok()?;
    (number.to_string().as_bytes() == key).then_some(number)
}

fn same_error(request: &Request, ours: &Frame, theirs: &Frame) -> bool {
    let both_start =
        |start: &str| [ours, theirs].iter().all(|e| e.head.starts_with(start.as_bytes()));
    let is_plain =
        |word: &Vec<u8>| word.len() <= 129 && word.iter().all(|b| (b' '..=b'~').contains(b));
    both_start(TOO_LONG) || (!request.0.iter().all(is_plain) && QUOTING.into_iter().any(both_start))
}

/// `HELLO`'s fields, less the values that name the server and the connection.
fn impersonal(hello: &Frame) -> Vec<&[Frame]> {
    let is_own = |field: &[Frame]| matches!(&field[0].body[..], b"server" | b"version" | b"id");
    hello.items.chunks(2).map(|field| if is_own(field) { &field[..1] } else { field }).collect()
}
