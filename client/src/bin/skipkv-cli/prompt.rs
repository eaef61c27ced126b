//! The prompt.

use std::io::Write;

use rustyline::error::ReadlineError;
use skipkv_client::{Error, Options, Reply};
use skipkv_protocol::split_line;

use crate::failure::{Failure, say};
use crate::history::{HistoryFile, may_hold_password};
use crate::names::is_command;
use crate::output::{Output, Shape};
use crate::script::UNBALANCED;
use crate::subscribe::{self, Interrupt};
use crate::{command, editor};

const RECONNECTS: &str = "connects again, without any MULTI, WATCH, SELECT or AUTH typed here";

pub async fn run(options: &Options, addr: &str, output: &mut Output) -> Result<(), Failure> {
    let mut client = options.connect().await?;
    let mut editor = editor::open().map_err(no_terminal)?;
    editor.set_helper(Some(editor::Usages(client.help().await.unwrap_or_default())));
    let mut history = HistoryFile::open();
    for line in history.lines() {
        let _ = editor.add_history_entry(line);
    }
    say("skipkv", "`help` lists the commands, Tab completes them, and Ctrl-D leaves");
    let mut in_transaction = false;
    let mut interrupt = Interrupt::default();
    // `None` after a subscription has lost its connection.
    let mut connected = Some(client);
    loop {
        let prompt = format!("{addr}{}> ", if in_transaction { " (multi)" } else { "" });
        let text = match editor.readline(&prompt) {
            Ok(text) => text,
            Err(ReadlineError::Interrupted) => continue,
            Err(ReadlineError::Eof) => return Ok(()),
            Err(error) => return Err(no_terminal(error)),
        };
        // Pasted lines arrive together. After one that cannot be sent, the rest are not run.
        for line in text.lines() {
            if !may_hold_password(line) {
                let _ = editor.add_history_entry(line);
                history.add(line);
            }
            let words = match split_line(line.as_bytes()) {
                Ok(words) if words.is_empty() => continue,
                Ok(words) if is_command(&words, "exit") || is_command(&words, "quit") => {
                    return Ok(());
                }
                Ok(words) => words,
                Err(_) => {
                    say("error", UNBALANCED);
                    break;
                }
            };
            let client = match &mut connected {
                Some(client) => client,
                None => match options.connect().await {
                    Ok(client) => connected.insert(client),
                    Err(error) => {
                        say("error", error);
                        break;
                    }
                },
            };
            if subscribe::starts(&words) {
                if in_transaction {
                    say("error", "a transaction cannot subscribe; end it with exec or discard");
                } else if let Some(client) = connected.take() {
                    connected = interrupt.subscribe(client, options, &words, output).await?;
                }
                if connected.is_none() {
                    say("note", format!("the next command {RECONNECTS}"));
                }
                break;
            }
            let reply = match command::ask(client, &words).await {
                Ok(reply) => reply,
                Err(error) => {
                    report_lost(&error);
                    in_transaction = false;
                    break;
                }
            };
            output.reply(&reply, Shape::of(&words), None)?;
            output.flush()?;
            // The person has seen the error, so it is no reason for the program to fail.
            output.refused = false;

            let is_any = |names: &[&str]| names.iter().any(|name| is_command(&words, name));
            let accepted = !matches!(reply, Reply::Error(_));
            if accepted && is_any(&["multi"]) {
                in_transaction = true;
            } else if is_any(&["exec", "discard", "reset"]) {
                in_transaction = false;
            } else if accepted && !in_transaction && is_any(&["auth", "hello"]) {
                editor.set_helper(Some(editor::Usages(client.help().await.unwrap_or_default())));
            } else if accepted && !in_transaction && command::is_last(&words) {
                return Ok(());
            }
        }
    }
}

fn report_lost(error: &Error) {
    say("error", error);
    if !matches!(error, Error::Connect { .. }) {
        say("note", format!("the command may or may not have run; the next one {RECONNECTS}"));
    }
}

fn no_terminal(error: ReadlineError) -> Failure {
    Failure::Unusable(format!("cannot use the terminal: {error}"))
}
