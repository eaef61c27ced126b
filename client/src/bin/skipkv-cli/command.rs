//! One command.

use std::io::{self, Write};

use skipkv_client::{Client, Error, Options, Reply};

use crate::args::{Action, Args};
use crate::failure::Failure;
use crate::output::Output;
use crate::words::{is_command, read_argument};
use crate::{eval, subscribe};

/// The command that the command line asks for.
pub fn words(args: &Args) -> Result<Vec<Vec<u8>>, Failure> {
    let given = args.words.iter().map(|word| word.as_encoded_bytes().into()).collect();
    let mut words = match (&args.action, &args.eval) {
        (Some(Action::Stats(stats)), _) if stats.sloppy.is_some() => {
            vec!["stats".into(), "sloppy".into()]
        }
        (Some(Action::Stats(_)), _) => vec!["stats".into()],
        (_, Some(file)) => eval::command(file, given)?,
        (_, None) => given,
    };
    if args.last_from_stdin {
        let unreadable = |cause| Failure::Failed(format!("cannot read standard input: {cause}"));
        words.push(read_argument(io::stdin()).map_err(unreadable)?);
    }
    Ok(words)
}

pub async fn run(
    options: &Options,
    words: &[Vec<u8>],
    args: &Args,
    output: &mut Output,
) -> Result<(), Failure> {
    let mut client = options.connect().await?;
    if subscribe::starts(words) {
        return subscribe::run(client, options, words, output).await;
    }
    for done in 0..args.times() {
        if let Some(pause) = args.pause.filter(|_| done > 0) {
            tokio::time::sleep(pause).await;
        }
        output.reply(words, &ask(&mut client, words).await?, None)?;
        output.flush()?;
        if is_last(words) {
            break;
        }
    }
    Ok(())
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
