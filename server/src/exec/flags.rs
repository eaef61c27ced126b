//! The flags in a command's row.

pub type Flags = u32;
pub const READ: Flags = 1;
pub const WRITE: Flags = 1 << 1;
/// May add data, so it is refused at `--max-memory`.
pub const GROWS: Flags = 1 << 2;
pub const STORE: Flags = WRITE | GROWS;
/// Takes microseconds unless its request or reply is large, so it is not timed by itself.
pub const FAST: Flags = 1 << 3;
/// Touches keys that it does not name, and there may be any number of them.
pub const RANGE: Flags = 1 << 4;
pub const ADMIN: Flags = 1 << 5;
/// Served before authentication.
pub const NO_AUTH: Flags = 1 << 6;
/// May hold a password, so its arguments are never kept.
pub const SECRET: Flags = 1 << 7;
/// Runs at once even after `MULTI`.
pub const UNQUEUED: Flags = 1 << 8;
/// Refused after `MULTI`.
pub const NO_MULTI: Flags = 1 << 9;
/// Changes how the requests after it are taken in.
pub const ENDS_BATCH: Flags = 1 << 10;
/// Runs the queued commands, so it may read and write keys, and ends the transaction if refused.
pub const RUNS_QUEUE: Flags = 1 << 11;
/// Does nothing that an undone transaction would leave behind. `READ` and `WRITE` say so too.
pub const REPEATABLE: Flags = 1 << 12;
/// Runs a script, which may read and write any key. Its third word counts the keys that follow.
pub const RUNS_SCRIPT: Flags = 1 << 13;
/// Refused in a script, as `ADMIN` commands are.
pub const NO_SCRIPT: Flags = 1 << 14;
/// Refused in a read-only script, and on a member that knows of no leader, though it writes no key.
pub const PUBLISHES: Flags = 1 << 15;
/// Served to a subscriber before RESP3, whose client could not tell other replies from messages.
pub const WHILE_SUBSCRIBED: Flags = 1 << 16;
/// Removes every key, so it is served when the disk is full.
pub const EMPTIES: Flags = 1 << 17;
/// Reads the change feed, so a transaction with it must record its own writes there.
pub const FOLLOWS: Flags = 1 << 18;
/// Takes `BLOCK`.
pub const BLOCKS: Flags = 1 << 19;
/// Runs only on a cluster's leader, though it writes no key.
pub const NEEDS_LEADER: Flags = 1 << 20;
/// Notes how keys are now, though its reply does not show that.
pub const WATCHES: Flags = 1 << 21;
/// A client may send it again after a lost reply. `READ` says so too, except with `ADMIN` or a script.
pub const RESENDABLE: Flags = 1 << 22;
/// Sets up something that lasts as long as the connection, so a client that moves must repeat it.
pub const SETTING: Flags = 1 << 23;
/// Is in the access category `@dangerous`, as `ADMIN` commands are.
pub const DANGEROUS: Flags = 1 << 24;
/// Is in the access categories of `ADMIN` commands, though it is not treated as one otherwise.
pub const FOR_ADMINS: Flags = 1 << 25;
/// Its reply depends on the keys.
pub const USES_KEYS: Flags = READ | WRITE | RUNS_QUEUE | RUNS_SCRIPT;
