//! Lua scripts.

use std::sync::Arc;

use sha1::{Digest, Sha1};

use crate::args::{Words, command};
use crate::commands::commands;
use crate::{Client, Error, Pipeline, Reply, Result, Ticket, ToBytes};

/// A Lua script that is sent by its hash, and in full only when the server does not have it.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), skipkv_client::Error> {
/// # let server = skipkv_server::Server::start(["--port", "0"]).unwrap();
/// # let mut client = skipkv_client::Client::connect(server.addr().to_string()).await?;
/// use skipkv_client::{Reply, Script};
///
/// let count_hit = Script::new(
///     "local hits = redis.call('INCR', KEYS[1])
///      if hits == 1 then redis.call('EXPIRE', KEYS[1], ARGV[1]) end
///      return hits",
/// );
/// assert_eq!(client.run_script(&count_hit, ["hits:ada"], [600]).await?, Reply::Integer(1));
/// assert_eq!(client.run_script(&count_hit, ["hits:ada"], [600]).await?, Reply::Integer(2));
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct Script {
    source: Arc<[u8]>,
    sha1: String,
    read_only: bool,
}

impl Script {
    /// A script with this source text.
    pub fn new(source: impl ToBytes) -> Self {
        let source = Arc::<[u8]>::from(source.to_bytes());
        let sha1 = Sha1::digest(&source).iter().map(|byte| format!("{byte:02x}")).collect();
        Self { source, sha1, read_only: false }
    }

    /// Has the server refuse any write that the script tries (`EVALSHA_RO`, `EVAL_RO`).
    #[must_use]
    pub fn read_only(self) -> Self {
        Self { read_only: true, ..self }
    }

    /// The hash by which the server knows it, in hexadecimal.
    pub fn sha1(&self) -> &str {
        &self.sha1
    }

    fn by_hash(&self) -> Words {
        command(if self.read_only { "EVALSHA_RO" } else { "EVALSHA" }).arg(&self.sha1)
    }

    fn in_full(&self) -> Words {
        command(if self.read_only { "EVAL_RO" } else { "EVAL" }).arg(&*self.source)
    }
}

impl Client {
    /// Runs a [`Script`], with `keys` as its `KEYS` and `args` as its `ARGV`. Write `[""; 0]` for none.
    pub async fn run_script(
        &mut self,
        script: &Script,
        keys: impl IntoIterator<Item = impl ToBytes>,
        args: impl IntoIterator<Item = impl ToBytes>,
    ) -> Result<Reply> {
        let Words(inputs) = with_inputs(Words::default(), keys, args);
        match self.call(script.by_hash().args(&inputs)).await {
            // More than the code is compared, so that a script's own error does not run it twice.
            Err(Error::Server(message)) if message.starts_with("NOSCRIPT No matching script") => {
                self.call(script.in_full().args(&inputs)).await
            }
            outcome => outcome,
        }
    }
}

impl Pipeline {
    /// Queues a [`Script`] in full, since a second try would run after the commands that follow it.
    /// To send only the hash, queue [`script_load`](Self::script_load) once and then
    /// [`eval_sha`](Self::eval_sha).
    pub fn run_script(
        &mut self,
        script: &Script,
        keys: impl IntoIterator<Item = impl ToBytes>,
        args: impl IntoIterator<Item = impl ToBytes>,
    ) -> Ticket<Reply> {
        self.push(with_inputs(script.in_full(), keys, args))
    }
}

commands! {
    "Scripts."

    /// Runs a Lua script atomically, with `keys` as its `KEYS` and `args` as its `ARGV`. Write
    /// `[""; 0]` for none. For a script that runs often, see [`Script`].
    fn eval(
        source: impl ToBytes,
        keys: impl IntoIterator<Item = impl ToBytes>,
        args: impl IntoIterator<Item = impl ToBytes>
    ) -> Reply {
        with_inputs(command("EVAL").arg(source), keys, args)
    }

    /// Like [`eval`](Self::eval), but the script may not write.
    fn eval_ro(
        source: impl ToBytes,
        keys: impl IntoIterator<Item = impl ToBytes>,
        args: impl IntoIterator<Item = impl ToBytes>
    ) -> Reply {
        with_inputs(command("EVAL_RO").arg(source), keys, args)
    }

    /// Runs the cached script that has this hash. If there is none, the error starts `NOSCRIPT`.
    fn eval_sha(
        sha1: impl ToBytes,
        keys: impl IntoIterator<Item = impl ToBytes>,
        args: impl IntoIterator<Item = impl ToBytes>
    ) -> Reply {
        with_inputs(command("EVALSHA").arg(sha1), keys, args)
    }

    /// Like [`eval_sha`](Self::eval_sha), but the script may not write.
    fn eval_sha_ro(
        sha1: impl ToBytes,
        keys: impl IntoIterator<Item = impl ToBytes>,
        args: impl IntoIterator<Item = impl ToBytes>
    ) -> Reply {
        with_inputs(command("EVALSHA_RO").arg(sha1), keys, args)
    }

    /// Puts a script in the server's cache without running it. Returns its hash.
    fn script_load(source: impl ToBytes) -> String { command("SCRIPT").arg("LOAD").arg(source) }

    /// For each of one or more hashes, whether its script is cached.
    fn script_exists(hashes: impl IntoIterator<Item = impl ToBytes>) -> Vec<bool> {
        command("SCRIPT").arg("EXISTS").args(hashes)
    }

    /// Empties the cache of scripts.
    fn script_flush() -> () { command("SCRIPT").arg("FLUSH") }

    /// Stops running scripts. If there is none, the error starts `NOTBUSY`.
    fn script_kill() -> () { command("SCRIPT").arg("KILL") }
}

fn with_inputs(
    words: Words,
    keys: impl IntoIterator<Item = impl ToBytes>,
    args: impl IntoIterator<Item = impl ToBytes>,
) -> Words {
    let Words(keys) = Words::default().args(keys);
    words.arg(keys.len()).args(keys).args(args)
}
