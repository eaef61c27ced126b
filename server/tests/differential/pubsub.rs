//! Clients that subscribe, publish and look on at random get the same frames from both servers.

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::wire::{Frame, Request, Wire};

const CHANNELS: [&str; 6] = ["a", "ab", "abc", "b", r#""""#, r#""a\xff\r\n""#];
const PATTERNS: [&str; 7] = ["a*", "a?", "ab", "?*", "[ab]", r#""a\\b*""#, "*c"];

const SUBSCRIBERS_SEND: [&str; 16] = [
    "subscribe C",
    "subscribe C C C",
    "psubscribe P",
    "psubscribe P P",
    "unsubscribe C",
    "unsubscribe C C",
    "punsubscribe P",
    "unsubscribe",
    "punsubscribe",
    "ping",
    "ping a b",
    "get k",
    "client getname",
    "subscribe",
    "publish C own",
    "reset",
];
const OTHERS_SEND: [&str; 11] = [
    "publish C C",
    "publish C hello",
    "publish C",
    r#"eval "return redis.call('publish', ARGV[1], 7)" 0 C"#,
    "pubsub numsub",
    "pubsub numsub C C",
    "pubsub numpat",
    "pubsub channels",
    "pubsub channels P",
    "pubsub channels P P",
    "pubsub nothing",
];

fn expand(template: &str, random: &mut SmallRng) -> Request {
    let words = template.split(' ').map(|word| match word {
        "C" => CHANNELS.choose(random).unwrap(),
        "P" => PATTERNS.choose(random).unwrap(),
        _ => word,
    });
    Request::of(&words.collect::<Vec<_>>().join(" "))
}

/// All that a client has been sent so far.
fn frames(wire: &mut Wire) -> Vec<Frame> {
    wire.send(&[Request::of("ping end")]);
    let is_end = |frame: &Frame| frame.items.last().unwrap_or(frame).body == b"end";
    std::iter::repeat_with(|| wire.read()).take_while(|frame| !is_end(frame)).collect()
}

/// Where Redis's order is that of a hash table, only the elements are compared.
fn texts(frames: &[Frame], is_ordered: bool) -> Vec<String> {
    if is_ordered {
        return frames.iter().map(Frame::to_string).collect();
    }
    let heads = frames.iter().map(|frame| frame.head.escape_ascii().to_string());
    let items = frames.iter().flat_map(|frame| &frame.items).map(Frame::to_string);
    let mut all: Vec<_> = heads.chain(items).collect();
    all.sort();
    all
}

#[test]
#[ignore = "needs redis-server"]
fn subscribers_get_the_same_frames() {
    let (redis, skipkv) = (super::start_redis(&[]), skipkv_testkit::start(&["--threads", "2"]));
    let (mut random, mut messages) = (SmallRng::seed_from_u64(1), 0);
    let mut servers = [skipkv.addr(), redis.addr].map(|addr| [(); 4].map(|()| Wire::to(addr)));
    for _ in 0..3000 {
        // The last client never subscribes, and the first two go back to RESP3 after a reset.
        let client = random.random_range(0..6).min(3);
        let templates: &[&str] = if client == 3 { &OTHERS_SEND } else { &SUBSCRIBERS_SEND };
        let template = templates.choose(&mut random).unwrap();
        let mut requests = vec![expand(template, &mut random)];
        requests.extend((*template == "reset" && client < 2).then(|| Request::of("hello 3")));
        let is_ordered = !template.ends_with("unsubscribe")
            && !["publish", "channels"].iter().any(|word| template.contains(word));
        let [ours, theirs] = servers.each_mut().map(|wires| {
            wires[client].send(&requests);
            let mut own = frames(&mut wires[client]);
            own.retain(|frame| !frame.head.starts_with(b"%"));
            let others = wires.iter_mut().flat_map(frames);
            own.into_iter().chain(others).collect::<Vec<_>>()
        });
        assert_eq!(texts(&ours, is_ordered), texts(&theirs, is_ordered), "{}", requests[0]);
        let kinds = ours.iter().filter_map(|frame| frame.items.first());
        messages += kinds.filter(|kind| kind.body.ends_with(b"message")).count();
    }
    assert!(messages > 500, "{messages}");
}
