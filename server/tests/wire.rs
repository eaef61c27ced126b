//! The bytes on the socket: lines, arrays, and input that is cut up, cut off or malformed.

use std::net::Shutdown;

use skipkv_testkit::{Connection, start};

/// Sends the pieces, closes the sending half, and gives all that comes back.
fn exchange<'a>(pieces: impl IntoIterator<Item = &'a [u8]>) -> String {
    let server = start(&[]);
    let mut client = Connection::to(server.addr());
    pieces.into_iter().for_each(|piece| client.send_bytes(piece));
    client.socket().shutdown(Shutdown::Write).unwrap();
    client.read_to_end()
}

#[test]
fn lines_and_arrays_mix_however_they_are_split() {
    let requests = "\u{feff}add 42\r\n\n  ADD\t9 'a b'\n*2\r\n$3\r\nget\r\n$1\r\n9\r\n\
                    range 1 100\nget 9\nget 8\nset k \"\\x00\"\nget k\n";
    let replies = ":1\r\n:1\r\n$3\r\na b\r\n*2\r\n+9\r\n+42\r\n+a b\r\n$-1\r\n+OK\r\n$1\r\n\0\r\n";
    for size in [1, 2, 7, 1000] {
        assert_eq!(exchange(requests.as_bytes().chunks(size)), replies);
    }
}

#[test]
fn a_line_that_is_cut_off_does_not_run() {
    let server = start(&[]);
    let mut client = Connection::to(server.addr());
    client.send_bytes(b"add user:1\ndelprefix user");
    client.socket().shutdown(Shutdown::Write).unwrap();
    assert_eq!(
        client.read_to_end(),
        ":1\r\n-ERR Protocol error: the input ended in the middle of a request, which was not run\r\n"
    );
    Connection::to(server.addr()).check("dbsize => :1");
}

#[test]
fn the_connection_outlives_an_error_if_the_next_request_can_be_found() {
    let replies = exchange([b"get \"k\nnope\nget\nping\n*1\r\n#\r\nping\n".as_slice()]);
    let replies: Vec<_> = replies.lines().collect();
    assert!(replies[0].starts_with("-ERR Protocol error: unbalanced quotes"), "{replies:?}");
    assert_eq!(
        replies[1..],
        [
            "-ERR unknown command 'nope', with args beginning with: ",
            "-ERR wrong number of arguments for 'get' command",
            "+PONG",
            "-ERR Protocol error: expected '$', got '#'",
        ]
    );
}

#[test]
fn a_line_is_answered_as_a_line_even_after_hello_3() {
    let replies =
        exchange([b"hello 3\nget k\n*2\r\n$3\r\nget\r\n$1\r\nk\r\nquit\nping\n".as_slice()]);
    assert!(replies.ends_with("$-1\r\n_\r\n+OK\r\n"), "{replies}");
}

#[test]
fn replies_keep_their_order_around_a_command_that_moves_to_another_thread() {
    let server = start(&[]);
    let adds = (0..10_000).map(|key| format!("add {key}"));
    let rest = ["count - +", "add x", "delrange - +", "dbsize"].map(String::from);
    let replies = Connection::to(server.addr()).ask_all(adds.chain(rest));
    let last: Vec<_> = replies[9_999..].iter().map(|reply| reply.integer()).collect();
    assert_eq!(last, [1, 10_000, 1, 10_001, 0]);
}
