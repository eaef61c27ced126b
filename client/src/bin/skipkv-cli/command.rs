//! One command.

use std::ffi::OsString;

use skipkv_client::{Client, Error, Options, Reply};

use crate::failure::Failure;
use crate::names::is_command;
use crate::output::{Output, Shape};

pub async fn run(
    options: &Options,
    words: Vec<OsString>,
    output: &mut Output,
) -> Result<(), Failure> {
    let words: Vec<_> = words.into_iter().map(OsString::into_encoded_bytes).collect();
    let reply = ask(&mut options.connect().await?, &words).await?;
    Ok(output.reply(&reply, Shape::of(&words), None)?)
}

/// The reply to a command, which may be an error reply.
pub async fn ask(client: &mut Client, words: &[Vec<u8>]) -> Result<Reply, Error> {
    let stops_server = is_command(words, "shutdown");
    // A server that obeys closes the connection instead of replying, so check that it is open now.
    if stops_server && let Err(lost @ Error::Io(_)) = client.raw(["PING"]).await {
        return Err(lost);
    }
    match client.raw(words).await {
        Err(Error::Server(message)) => Ok(Reply::Error(message)),
        Err(Error::Io(_)) if stops_server => Ok(Reply::Status("OK".into())),
        outcome => outcome,
    }
}

/// Whether the connection ends if this command succeeds.
pub fn is_last(words: &[Vec<u8>]) -> bool {
    is_command(words, "quit") || is_command(words, "shutdown")
}
