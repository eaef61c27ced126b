//! The server's commands, for when there is no server to ask. A test keeps the list in step.

const NAMES: &str = "\
    add append auth bgsave bitcount bitop bitpos client command config contains copy count dbsize \
    decr decrby del delifeq delprefix delrange discard echo eval eval_ro evalsha evalsha_ro exec \
    exists expire expireat expiretime flushall flushdb get getbit getdel getex getrange getset \
    hello help incr incrby incrbyfloat info keys lastsave latency memory mget move mset msetnx \
    multi persist pexpire pexpireat pexpiretime ping pop prefix psetex psubscribe pttl publish \
    pubsub punsubscribe quit randomkey range readonly readwrite remove rename renamenx reset role \
    save scan script select set setbit setex setnx setrange shutdown slowlog stats strlen \
    subscribe substr time touch ttl type unlink unsubscribe unwatch watch";

pub fn all() -> impl Iterator<Item = &'static str> {
    NAMES.split(' ')
}

pub fn is_command(words: &[Vec<u8>], name: &str) -> bool {
    words.first().is_some_and(|first| first.eq_ignore_ascii_case(name.as_bytes()))
}
