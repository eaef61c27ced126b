//! Replies, written and read back.

use crate::{Dialect, ReplyError, ReplyWriter, Token, read_token};

fn written(dialect: Dialect, write: impl FnOnce(&mut ReplyWriter)) -> Vec<u8> {
    let mut out = Vec::new();
    write(&mut ReplyWriter::new(&mut out, dialect));
    out
}

#[test]
fn a_line_gets_printable_text_bare_and_anything_else_with_a_length() {
    let out = written(Dialect::Line, |reply| {
        for bytes in ["é x".as_bytes(), b"", b"a\nb", b"\xff", "\u{9b}".as_bytes()] {
            reply.bulk(bytes);
        }
    });
    assert_eq!(out, b"+\xc3\xa9 x\r\n+\r\n$3\r\na\nb\r\n$1\r\n\xff\r\n$2\r\n\xc2\x9b\r\n");
}

#[test]
fn an_error_cannot_forge_another_reply() {
    assert_eq!(written(Dialect::Resp2, |reply| reply.error("ERR a\r\n+OK")), b"-ERR a  +OK\r\n");
}

#[test]
fn every_element_reads_back_and_none_before_it_is_whole() {
    for (dialect, map) in [(Dialect::Resp2, Token::Array(2)), (Dialect::Resp3, Token::Map(1))] {
        let out = written(dialect, |reply| {
            reply.ok();
            let array = reply.open_array();
            reply.integer(i64::MIN);
            reply.bulk(&[b'\n'; 100]);
            reply.close_array(array, 2);
            reply.map(1);
            reply.null();
            reply.null_array();
            reply.text("a\nb");
            reply.error("ERR no");
        });
        let mut rest = &out[..];
        for expected in [
            Token::Simple(b"OK"),
            Token::Array(2),
            Token::Integer(i64::MIN),
            Token::Bulk(&[b'\n'; 100]),
            map,
            Token::Null,
            Token::Null,
            Token::Bulk(b"a\nb"),
            Token::Error(b"ERR no"),
        ] {
            let (token, len) = read_token(rest).unwrap().unwrap();
            assert_eq!(token, expected);
            assert!((0..len).all(|cut| read_token(&rest[..cut]) == Ok(None)));
            rest = &rest[len..];
        }
        assert!(rest.is_empty());
    }
}

#[test]
fn every_resp3_type_is_read_and_none_before_it_is_whole() {
    for (text, expected) in [
        (",1.5e-7\r\n", Token::Double("1.5e-7")),
        (",inf\r\n", Token::Double("inf")),
        (",-inf\r\n", Token::Double("-inf")),
        (",nan\r\n", Token::Double("nan")),
        (",-nan\r\n", Token::Double("-nan")),
        ("#t\r\n", Token::Boolean(true)),
        ("#f\r\n", Token::Boolean(false)),
        ("(-123456789012345678901234\r\n", Token::BigNumber("-123456789012345678901234")),
        ("!8\r\nERR a\r\nb\r\n", Token::Error(b"ERR a\r\nb")),
        ("~2\r\n", Token::Array(2)),
        (">3\r\n", Token::Push(3)),
        ("|1\r\n", Token::Attribute(1)),
        ("$?\r\n", Token::StreamedBulk),
        (";2\r\n\r\n\r\n", Token::Chunk(b"\r\n")),
        (";0\r\n", Token::Chunk(b"")),
        ("*?\r\n", Token::StreamedArray),
        ("~?\r\n", Token::StreamedArray),
        ("%?\r\n", Token::StreamedMap),
        (".\r\n", Token::End),
    ] {
        let followed = format!("{text}+OK\r\n").into_bytes();
        assert_eq!(read_token(&followed), Ok(Some((expected, text.len()))));
        assert!((0..text.len()).all(|cut| read_token(&followed[..cut]) == Ok(None)), "{text:?}");
    }
    for bad in [",\r\n", ",1x\r\n", "(\r\n", "(1.5\r\n", ">-1\r\n", "!-1\r\n", ":?\r\n", "*?1"] {
        assert_eq!(read_token(bad.as_bytes()), Err(ReplyError::Number), "{bad:?}");
    }
    assert_eq!(read_token(b"#1\r\n"), Err(ReplyError::Boolean));
}

#[test]
fn what_is_not_a_reply_is_named() {
    assert_eq!(read_token(b"HTTP/1.1"), Err(ReplyError::UnknownType(b'H')));
    assert_eq!(read_token(b"$-2\r\n"), Err(ReplyError::Number));
    assert_eq!(read_token(b"=1\r\na\r\n"), Err(ReplyError::Number));
    assert_eq!(read_token(b"$1\r\nab\r\n"), Err(ReplyError::Unterminated));
    assert_eq!(read_token(b"+\n"), Err(ReplyError::Unterminated));
}

#[test]
fn a_number_as_a_bulk_string_is_its_digits() {
    let round = (0..19).flat_map(|power| [-1, 0, 1].map(|step| 10i64.pow(power) + step));
    let every_lane = (0..10_000).flat_map(|four| [four, four * 10_001]);
    for number in round.chain(every_lane).chain([-1, i64::MIN, i64::MAX]) {
        for dialect in [Dialect::Line, Dialect::Resp2, Dialect::Resp3] {
            let (mut actual, mut expected) = (b"before".to_vec(), b"before".to_vec());
            ReplyWriter::new(&mut actual, dialect).bulk_integer(number);
            ReplyWriter::new(&mut expected, dialect).bulk(number.to_string().as_bytes());
            assert_eq!(actual, expected, "{number}");
        }
    }
}
