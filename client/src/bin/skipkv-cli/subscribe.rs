//! `subscribe` and `psubscribe`: messages, printed as they come.

use std::convert::Infallible;
use std::io::Write;
use std::time::Duration;

use futures_util::FutureExt;
use skipkv_client::{Client, Error, Options, Subscriber, flags};

use crate::failure::{Failure, say};
use crate::interrupt::Interrupt;
use crate::output::Output;
use crate::words::is_command;

/// How long a subscription may be quiet before the connection is checked, without `--timeout`.
const QUIET: Duration = Duration::from_secs(60);

/// Whether the command begins a subscription.
pub fn starts(words: &[Vec<u8>]) -> bool {
    words.len() > 1 && (is_command(words, "subscribe") || is_command(words, "psubscribe"))
}

/// The error for any other command about subscriptions. None is sent, since it may get no reply or
/// several.
pub fn refusal(words: &[Vec<u8>]) -> Option<String> {
    let named = |names: [&'static str; 2]| names.into_iter().find(|name| is_command(words, name));
    if let Some(name) = named(["subscribe", "psubscribe"]) {
        Some(format!("ERR wrong number of arguments for '{name}' command"))
    } else if named(["unsubscribe", "punsubscribe"]).is_some() {
        Some("ERR there is no subscription to end; Ctrl-C ends one".into())
    } else {
        named(["ssubscribe", "sunsubscribe"]).map(|name| format!("ERR skipkv-cli has no '{name}'"))
    }
}

/// Goes on until the connection or the output fails, or a signal ends the program.
pub async fn run(
    client: Client,
    options: &Options,
    words: &[Vec<u8>],
    output: &mut Output,
) -> Result<(), Failure> {
    let Err(failure) = listen(&mut client.into_subscriber().await?, options, words, output).await;
    output.flush()?;
    Err(failure)
}

async fn listen(
    subscriber: &mut Subscriber,
    options: &Options,
    words: &[Vec<u8>],
    output: &mut Output,
) -> Result<Infallible, Failure> {
    if is_command(words, "psubscribe") {
        subscriber.psubscribe(&words[1..]).await?;
    } else {
        subscriber.subscribe(&words[1..]).await?;
    }
    if output.terminal {
        say("skipkv", "subscribed; Ctrl-C stops");
    }
    let quiet = flags::timeout(options).unwrap_or(QUIET);
    loop {
        // Messages that have arrived together are written together.
        if let Some(message) = subscriber.next_message().now_or_never() {
            output.message(&message?)?;
            continue;
        }
        output.flush()?;
        match tokio::time::timeout(quiet, subscriber.next_message()).await {
            Ok(message) => output.message(&message?)?,
            // Even an error reply shows that the server is there.
            Err(_) => match subscriber.ping().await {
                Ok(()) | Err(Error::Server(_)) => {}
                Err(lost) => return Err(lost.into()),
            },
        }
    }
}

/// Prints messages until Ctrl-C. Gives the connection back, unless it was lost.
pub async fn at_prompt(
    client: Client,
    options: &Options,
    words: &[Vec<u8>],
    interrupt: &mut Interrupt,
    output: &mut Output,
) -> Result<Option<Client>, Failure> {
    let Ok(mut subscriber) = client.into_subscriber().await.map_err(|e| say("error", e)) else {
        return Ok(None);
    };
    let ended = interrupt.allow(listen(&mut subscriber, options, words, output)).await?;
    output.flush()?;
    match ended {
        None => output.end_interrupted_line()?,
        Some(Err(Failure::Failed(refusal))) => say("error", refusal),
        Some(Err(Failure::Unusable(lost))) => {
            say("error", lost);
            return Ok(None);
        }
        Some(Err(other)) => return Err(other),
    }
    Ok(subscriber.into_client().await.ok())
}
