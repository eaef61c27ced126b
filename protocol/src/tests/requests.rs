//! The request parser, fed whole and in chunks.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::{Limit, Limits, Parser, RequestError, UnbalancedQuotes};
use crate::{encode_request, parse_integer, split_line};

const LIMITS: Limits = Limits { argument: 16, line: 40, arguments: 6, request: 70 };

type Outcome = Result<Vec<Vec<u8>>, RequestError>;

fn parse_chunks<'a>(chunks: impl IntoIterator<Item = &'a [u8]>) -> Vec<Outcome> {
    let (mut parser, mut input, mut outcomes) = (Parser::default(), Vec::new(), Vec::new());
    for chunk in chunks {
        input.extend_from_slice(chunk);
        let mut at = 0;
        loop {
            let mut args = Vec::new();
            match parser.next(&mut input, &mut at, &LIMITS, &mut args) {
                Ok(None) => break,
                Ok(Some(_)) => {
                    outcomes.push(Ok(args.into_iter().map(|a| input[a].into()).collect()))
                }
                Err(error) => {
                    outcomes.push(Err(error));
                    if !error.is_recoverable() {
                        return outcomes;
                    }
                }
            }
        }
        input.drain(..at);
    }
    outcomes.extend(parser.finish(&input).err().map(Err));
    outcomes
}

fn parse(input: impl AsRef<[u8]>) -> Vec<Outcome> {
    let whole = parse_chunks([input.as_ref()]);
    assert_eq!(whole, parse_chunks(input.as_ref().chunks(1)));
    whole
}

fn words(words: &[&str]) -> Outcome {
    Ok(words.iter().map(|word| word.as_bytes().to_vec()).collect())
}

#[test]
fn lines_and_arrays_mix_and_blanks_are_passed_over() {
    let outcomes =
        parse("\u{feff}add\t 1\r\n\n  \r\n*0\r\n*-1\r\n*2\r\n$3\r\nget\r\n$0\r\n\r\nping\n ");
    assert_eq!(outcomes, [words(&["add", "1"]), words(&["get", ""]), words(&["ping"])]);
}

#[test]
fn quotes_follow_redis_cli() {
    let split = |line: &str| split_line(line.as_bytes());
    assert_eq!(split(r#"a"b c" 'it\'s' "" '\n'"#).ok(), words(&["ab c", "it's", "", "\\n"]).ok());
    assert_eq!(split(r#""\x41\xZ\t\"\\""#).ok(), words(&["AxZ\t\"\\"]).ok());
    for unbalanced in [r#""a"#, "it's", r#""a"b"#, r#""a\"#] {
        assert_eq!(split(unbalanced), Err(UnbalancedQuotes), "{unbalanced}");
    }
}

#[test]
fn the_next_request_is_found_after_a_recoverable_error() {
    assert_eq!(parse("get 'a\nping\n"), [Err(UnbalancedQuotes.into()), words(&["ping"])]);
    let long = "flushall\nflushall\n";
    let fits = "0123456789abcdef";
    for (args, limit) in
        [(&["set", long, "x"][..], Limit::Argument), (&[fits; 5][..], Limit::Request)]
    {
        let mut input = Vec::new();
        encode_request(&mut input, args);
        input.extend_from_slice(b"ping\n");
        assert_eq!(parse(input), [Err(RequestError::Over(limit)), words(&["ping"])]);
    }
}

#[test]
fn a_long_argument_is_refused_from_its_declared_length() {
    assert_eq!(parse("*1\r\n$9223372036854775807\r\n"), [Err(RequestError::Over(Limit::Argument))]);
}

#[test]
fn errors_that_lose_the_thread_are_final() {
    for (input, error) in [
        ("*x\r\nping\n", RequestError::ArrayLength),
        ("*1\r\n$-1\r\nping\n", RequestError::BulkLength),
        ("*1\r\n$99999999999999999999999", RequestError::BulkLength),
        ("*1\r\n:1\r\nping\n", RequestError::ExpectedBulk(b':')),
        ("*1\r\n$1\r\nab\r\nping\n", RequestError::Unterminated),
        ("*7\r\n", RequestError::Over(Limit::Arguments)),
        (&format!("*7\r\n{}", "$0\r\n\r\n".repeat(7)), RequestError::Over(Limit::Arguments)),
        ("a b c d e f g\nping\n", RequestError::Over(Limit::Arguments)),
        (&"x ".repeat(21), RequestError::Over(Limit::Line)),
        ("POST /' HTTP/1.1\r\nflushall\n", RequestError::Http),
        ("GET / HTTP/1.1\r\nflushall\n", RequestError::Http),
        ("host: localhost\r\nflushall\n", RequestError::Http),
        ("delprefix us", RequestError::Unfinished),
    ] {
        assert_eq!(parse(input), [Err(error)], "{input:?}");
    }
}

fn fragment() -> impl Strategy<Value = Vec<u8>> {
    let syntax =
        ["*", "$", "1", "2", "-", "\r\n", "\n", "\r", " ", "\"", "'", "\\", "x", "\u{feff}"];
    let request = prop::collection::vec(prop::collection::vec(any::<u8>(), 0..20), 0..7);
    prop_oneof![
        3 => prop::sample::select(syntax.to_vec()).prop_map(|text| text.as_bytes().to_vec()),
        2 => request.prop_map(|args| {
            let mut bytes = Vec::new();
            encode_request(&mut bytes, &args);
            bytes
        }),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
    })]

    #[test]
    fn the_result_is_the_same_however_the_bytes_are_split(
        fragments in prop::collection::vec(fragment(), 0..12),
        chunk_len in 2usize..30,
    ) {
        let input = fragments.concat();
        prop_assert_eq!(parse(&input), parse_chunks(input.chunks(chunk_len)));
    }

    #[test]
    fn an_encoded_request_parses_back(
        args in prop::collection::vec(prop::collection::vec(any::<u8>(), 0..12), 1..4),
    ) {
        let mut input = Vec::new();
        encode_request(&mut input, &args);
        prop_assert_eq!(parse(input), [Ok(args)]);
    }

    #[test]
    fn only_canonical_integers_parse(text in "[-+]?(922337203685477580)?[0-9]{0,3}") {
        let canonical = text.parse::<i64>().ok().filter(|number| number.to_string() == text);
        prop_assert_eq!(parse_integer(text.as_bytes()), canonical);
    }
}
