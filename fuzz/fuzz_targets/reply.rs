//! The client's reply parser: the same replies however the bytes are split, and no panic on the
//! way to any command's result type.
#![no_main]

use std::collections::BTreeMap;
use std::time::SystemTime;

use bytes::{Bytes, BytesMut};
use libfuzzer_sys::fuzz_target;
use skipkv_client::fuzzing::{Decoder, Frame, FromReply};
use skipkv_client::{Reply, SlowCommand, Ttl};

fuzz_target!(|data: &[u8]| {
    let &[chunk_len, result_type, ref input @ ..] = data else { return };
    let whole = decode(input, usize::MAX);
    assert_eq!(whole, decode(input, usize::from(chunk_len) + 1));

    let convert = CONVERSIONS[usize::from(result_type) % CONVERSIONS.len()];
    for frame in whole.into_iter().flatten() {
        convert(match frame {
            Frame::Reply(reply) => reply,
            Frame::Push(items) => Reply::Array(items),
        });
    }
});

const CONVERSIONS: [fn(Reply); 14] = [
    convert::<()>,
    convert::<bool>,
    convert::<i64>,
    convert::<u64>,
    convert::<f64>,
    convert::<Vec<(Bytes, u64)>>,
    convert::<Vec<Option<Bytes>>>,
    convert::<Vec<(Bytes, Bytes)>>,
    convert::<BTreeMap<String, String>>,
    convert::<(u64, Vec<Bytes>)>,
    convert::<Ttl>,
    convert::<Ttl<SystemTime>>,
    convert::<SystemTime>,
    convert::<Vec<SlowCommand>>,
];

fn convert<T: FromReply>(reply: Reply) {
    let _ = T::from_reply(reply);
}

fn decode(input: &[u8], chunk_len: usize) -> Vec<Result<Frame, String>> {
    let (mut decoder, mut held, mut outcomes) = (Decoder::default(), BytesMut::new(), Vec::new());
    for chunk in input.chunks(chunk_len) {
        held.extend_from_slice(chunk);
        while let Some(outcome) = decoder.next(&mut held).transpose() {
            outcomes.push(outcome.map_err(|error| error.to_string()));
            if outcomes.last().is_some_and(Result::is_err) {
                return outcomes;
            }
        }
    }
    outcomes
}
