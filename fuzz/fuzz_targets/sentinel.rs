//! The Sentinel port: the same well-formed replies however the bytes are split, in bounded memory,
//! and nothing about the cluster without the password.
#![no_main]

use libfuzzer_sys::fuzz_target;
use skipkv_protocol::{Token, read_token};
use skipkv_server::fuzzing::sentinel::{Conversation, ENOUGH_OUTPUT, LIMITS, Next, Observer};
use skipkv_server::fuzzing::{Address, MemberView, Password, View};

const NAME: &str = "n";

fuzz_target!(|data: &[u8]| {
    let &[chunk_len, has_password, before, after, ref input @ ..] = data else { return };
    // The password is short, so that the fuzzer can find it.
    let password = (has_password % 2 == 1).then(|| Password::new(b"~"));
    let password = password.as_ref();
    let views = [view(before), view(after)];
    let output = converse(input, usize::MAX, password, &views);
    assert!(converse(input, usize::from(chunk_len) + 1, password, &views) == output);
    check_well_formed(&output);
    // An escape could spell the password too.
    if password.is_some() && !input.iter().any(|byte| b"~\\".contains(byte)) {
        let is_harmless =
            |line: &[u8]| line.starts_with(b"-") || line == b"+OK\r\n" || line == b"+RESET\r\n";
        assert!(output.split_inclusive(|&byte| byte == b'\n').all(is_harmless));
    }
});

/// Two bits name the leader, three say who is reachable, and three who votes.
fn view(bits: u8) -> View {
    let at = |port| Address { host: "host".into(), port };
    let member = |id: u16| MemberView {
        id: id.into(),
        address: at(id),
        client: Some(at(10 + id)),
        sentinel_port: Some(20 + id),
        is_reachable: bits >> (1 + id) & 1 == 1,
        is_voter: bits >> (4 + id) & 1 == 1,
        applied: 0,
        lag: 0,
    };
    let leader = Some(u64::from(bits & 3)).filter(|&id| id > 0);
    View { me: 1, term: 1, leader, members: (1..=3).map(member).collect() }
}

/// The second view takes over once a request waits. The events between the two come at the end.
fn converse(
    input: &[u8],
    chunk_len: usize,
    password: Option<&Password>,
    [before, after]: &[View; 2],
) -> Vec<u8> {
    const LONGEST_HEADER: usize = "*-9223372036854775808\r\n".len();
    let mut conversation = Conversation::new(1, NAME, password);
    let (mut output, mut view) = (Vec::new(), before);
    for chunk in input.chunks(chunk_len) {
        conversation.input.extend_from_slice(chunk);
        loop {
            let next = conversation.answer(view);
            assert!(conversation.output.len() <= 3 * ENOUGH_OUTPUT);
            output.append(&mut conversation.output);
            match next {
                Next::Read => break,
                Next::Answer => {}
                Next::AwaitLeader => view = after,
                Next::Close => return output,
            }
        }
        assert!(conversation.input.len() <= LIMITS.request + 2 * LONGEST_HEADER);
    }
    let mut observer = Observer::default();
    for event in [before, after].into_iter().flat_map(|view| observer.look(NAME, view)) {
        conversation.tell(&event);
    }
    output.append(&mut conversation.output);
    output
}

fn check_well_formed(mut output: &[u8]) {
    while !output.is_empty() {
        let mut missing = 1;
        while missing > 0 {
            let (token, len) = read_token(output).unwrap().unwrap();
            output = &output[len..];
            missing += match token {
                Token::Array(len) | Token::Push(len) => len,
                Token::Map(pairs) => 2 * pairs,
                _ => 0,
            };
            missing -= 1;
        }
    }
}
