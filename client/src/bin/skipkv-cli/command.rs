//! One command.

use skipkv_client::{Client, Error, Options, Reply};

use crate::failure::Failure;
use crate::names::is_command;
use crate::output::{Output, Shape};
use crate::subscribe;

pub async fn run(options: &Options, words: &[Vec<u8>], output: &mut Output) -> Result<(), Failure> {
    let mut client = options.connect().await?;
    if subscribe::starts(words) {
        return subscribe::run(client, options, words, output).await;
    }
    let reply = ask(&mut client, words).await?;
    Ok(output.reply(&reply, Shape::of(words), None)?)
}

/// The reply to a command, which may be an error reply.
pub async fn ask(client: &mut Client, words: &[Vec<u8>]) -> Result<Reply, Error> {
    if let Some(refusal) = subscribe::refusal(words) {
        return Ok(Reply::Error(refusal));
    }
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
