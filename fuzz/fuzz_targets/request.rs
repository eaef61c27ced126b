//! The request parser: the same requests however the bytes are split, and none over a limit.
#![no_main]

use libfuzzer_sys::fuzz_target;
use skipkv_protocol::{Limits, Parser, RequestError, encode_request};

type Outcome = Result<Vec<Vec<u8>>, RequestError>;

const UNLIMITED: Limits =
    Limits { argument: usize::MAX, line: usize::MAX, arguments: usize::MAX, request: usize::MAX };

fuzz_target!(|data: &[u8]| {
    let &[chunk_len, argument, line, arguments, request, ref input @ ..] = data else { return };
    let limit = |byte: u8| if byte == u8::MAX { usize::MAX } else { usize::from(byte) };
    let limits = Limits {
        argument: limit(argument),
        line: limit(line),
        arguments: limit(arguments),
        request: limit(request),
    };
    let whole = parse(input, usize::MAX, &limits);
    assert_eq!(whole, parse(input, usize::from(chunk_len) + 1, &limits));

    for words in whole.into_iter().flatten() {
        assert!((1..=limits.arguments).contains(&words.len()));
        assert!(words.iter().all(|word| word.len() <= limits.argument));
        let mut encoded = Vec::new();
        encode_request(&mut encoded, &words);
        assert_eq!(parse(&encoded, usize::MAX, &UNLIMITED), [Ok(words)]);
    }
});

/// Reads as a connection does: a chunk at a time, dropping the bytes that are finished with.
fn parse(input: &[u8], chunk_len: usize, limits: &Limits) -> Vec<Outcome> {
    const LONGEST_HEADER: usize = "*-9223372036854775808\r\n".len();
    let (mut parser, mut held, mut outcomes) = (Parser::default(), Vec::new(), Vec::new());
    for chunk in input.chunks(chunk_len) {
        held.extend_from_slice(chunk);
        let mut at = 0;
        loop {
            let mut words = Vec::new();
            match parser.next(&mut held, &mut at, limits, &mut words) {
                Ok(None) => break,
                Ok(Some(_)) => {
                    outcomes.push(Ok(words.into_iter().map(|word| held[word].to_vec()).collect()));
                }
                Err(error) => {
                    outcomes.push(Err(error));
                    if !error.is_recoverable() {
                        return outcomes;
                    }
                }
            }
        }
        held.drain(..at);
        assert!(held.len() <= limits.line.max(limits.request).saturating_add(2 * LONGEST_HEADER));
    }
    outcomes.extend(parser.finish(&held).err().map(Err));
    outcomes
}
