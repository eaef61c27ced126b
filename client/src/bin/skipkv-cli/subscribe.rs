//! `subscribe` and `psubscribe`: messages, printed as they come.

use std::convert::Infallible;
use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures_util::FutureExt;
use signal_hook::consts::SIGINT;
use skipkv_client::{Client, Error, Options, Subscriber, flags};

use crate::command::is_command;
use crate::failure::{Failure, say};
use crate::output::Output;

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
            // A refusal, too, shows that the server is there.
            Err(_) => match subscriber.ping().await {
                Ok(()) | Err(Error::Server(_)) => {}
                Err(lost) => return Err(lost.into()),
            },
        }
    }
}

/// Ctrl-C at the prompt. It ends a subscription, and during any other command still ends the program.
#[derive(Default)]
pub struct Interrupt {
    /// Set up on first use. A signal's handler cannot be removed, so this switches what it does.
    ends_program: Option<Arc<AtomicBool>>,
}

impl Interrupt {
    /// Prints messages until Ctrl-C. Gives the connection back, unless it was lost.
    pub async fn subscribe(
        &mut self,
        client: Client,
        options: &Options,
        words: &[Vec<u8>],
        output: &mut Output,
    ) -> Result<Option<Client>, Failure> {
        let no_signal = |error| Failure::Unusable(format!("cannot wait for Ctrl-C: {error}"));
        let ends_program = self.switch().map_err(no_signal)?;
        let Ok(mut subscriber) = client.into_subscriber().await.map_err(|e| say("error", e)) else {
            return Ok(None);
        };
        ends_program.store(false, SeqCst);
        let ended = tokio::select! {
            biased;
            signal = tokio::signal::ctrl_c() => signal.map_err(no_signal),
            Err(failure) = listen(&mut subscriber, options, words, output) => Err(failure),
        };
        ends_program.store(true, SeqCst);
        output.flush()?;
        match ended {
            // The prompt starts by clearing its line, so move past the echoed ^C.
            Ok(()) if output.terminal => writeln!(output).and_then(|()| output.flush())?,
            Ok(()) => {}
            Err(Failure::Failed(refusal)) => say("error", refusal),
            Err(Failure::Unusable(lost)) => {
                say("error", lost);
                return Ok(None);
            }
            Err(other) => return Err(other),
        }
        Ok(subscriber.into_client().await.ok())
    }

    fn switch(&mut self) -> io::Result<&AtomicBool> {
        let switch = match self.ends_program.take() {
            Some(switch) => switch,
            None => {
                let switch = Arc::new(AtomicBool::new(true));
                signal_hook::flag::register_conditional_default(SIGINT, switch.clone())?;
                switch
            }
        };
        Ok(self.ends_program.insert(switch))
    }
}
