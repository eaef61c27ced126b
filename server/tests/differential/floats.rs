//! `INCRBYFLOAT` on many more numbers than the random requests reach.

use super::generator::Generator;
use super::wire::Request;
use super::{assert_none, connect, seeds};

fn step(name: &str, word: impl Into<Vec<u8>>) -> Request {
    Request(vec![name.into(), b"f".into(), word.into()])
}

#[test]
#[ignore = "needs redis-server"]
fn floats_are_read_added_and_printed_alike() {
    let (skipkv, redis) = (skipkv_testkit::start(&[]), super::start_redis(&[]));
    let mut twins = connect(&skipkv, &redis);
    let mut differences = Vec::new();
    let mut add = |start: Vec<u8>, amounts: [Vec<u8>; 3]| {
        let sums = amounts.map(|amount| step("incrbyfloat", amount));
        differences.extend(twins.compare(&[&[step("set", start)], &sums[..]].concat()).err());
    };
    for seed in seeds() {
        let mut generator = Generator::new(seed);
        let mut float = || generator.expand("FLOAT").0.remove(0);
        (0..10).for_each(|_| add(float(), [float(), float(), float()]));
    }
    // Either side of the longest text, with a last digit that alone breaks a tie.
    for len in [5118, 5119, 5120] {
        for start in ["18446744073709551617.", "0.", "-", "0x1.0000000000000001", "1e", "0x1p-"] {
            let text = format!("{start:0<width$}1", width = len - 1).into_bytes();
            add(b"0".into(), [text.clone(), b"1".into(), b"-1".into()]);
            add(text, ["0", "1", "-1"].map(Into::into));
        }
    }
    assert_none(&differences);
}
