//! Generated from the server's rows by `REGENERATE=1 cargo test --workspace --lib generated`.

#[rustfmt::skip]
pub(super) fn is_resendable(first: &[u8], second: &[u8]) -> bool {
    matches!((first, second),
        | (b"contains", _)
        | (b"range", _)
        | (b"prefix", _)
        | (b"count", _)
        | (b"changes", _)
        | (b"prefixchanges", _)
        | (b"get", _)
        | (b"mget", _)
        | (b"strlen", _)
        | (b"getrange", _)
        | (b"substr", _)
        | (b"getbit", _)
        | (b"bitcount", _)
        | (b"bitpos", _)
        | (b"exists", _)
        | (b"touch", _)
        | (b"type", _)
        | (b"memory", b"usage")
        | (b"keys", _)
        | (b"scan", _)
        | (b"dbsize", _)
        | (b"randomkey", _)
        | (b"ttl", _)
        | (b"pttl", _)
        | (b"expiretime", _)
        | (b"pexpiretime", _)
        | (b"ping", _)
        | (b"echo", _)
        | (b"stats", _)
        | (b"info", _)
        | (b"help", _)
        | (b"time", _)
        | (b"role", _)
        | (b"member", b"verify")
    )
}

#[rustfmt::skip]
pub(super) fn is_setting(first: &[u8], second: &[u8]) -> bool {
    matches!((first, second),
        | (b"hello", _)
        | (b"auth", _)
        | (b"client", b"setname")
        | (b"client", b"setinfo")
        | (b"readonly", _)
        | (b"readwrite", _)
    )
}

#[rustfmt::skip]
pub(super) fn runs_script(first: &[u8], second: &[u8]) -> bool {
    matches!((first, second),
        | (b"eval", _)
        | (b"evalsha", _)
        | (b"eval_ro", _)
        | (b"evalsha_ro", _)
    )
}
