//! The prompt.

use std::borrow::Cow;
use std::io::Write;

use rustyline::error::ReadlineError;
use skipkv_client::{Client, Error, Options, Reply, flags};

use crate::command;
use crate::failure::{Failure, say};
use crate::history::{HistoryFile, may_hold_password};
use crate::interrupt::Interrupt;
use crate::output::Output;
use crate::words::is_command;
use crate::{editor, escape, help, script, subscribe};

const RECONNECTS: &str =
    "connects again, to the same database, without any MULTI, WATCH or AUTH typed here";

/// The prompt opens without a server too, so that `help` can be read. If it never reaches one, the
/// program fails at the end.
pub async fn run(options: &Options, output: &mut Output) -> Result<(), Failure> {
    let (connected, mut unreached) = match options.connect().await {
        Ok(client) => (Some(client), None),
        Err(error @ Error::Connect { .. }) => {
            say("error", &error);
            say("note", "`help` works without a server, and any other command tries again");
            (None, Some(error))
        }
        Err(error) => return Err(error.into()),
    };
    converse(options, connected, &mut unreached, output).await?;
    unreached.map_or(Ok(()), |error| Err(error.into()))
}

/// `connected` is `None` until the server is reached, and after the connection is lost.
async fn converse(
    options: &Options,
    mut connected: Option<Client>,
    unreached: &mut Option<Error>,
    output: &mut Output,
) -> Result<(), Failure> {
    let mut editor = editor::open().map_err(no_terminal)?;
    let mut history = HistoryFile::open();
    for line in history.lines() {
        let _ = editor.add_history_entry(line);
    }
    say("skipkv", "`help` lists the commands, Tab completes them, and Ctrl-D leaves");
    let (mut options, mut transaction) = (Cow::Borrowed(options), None::<Transaction>);
    let mut interrupt = Interrupt::default();
    loop {
        let addr = connected.as_ref().map_or(flags::address(&options), flags::connected_to);
        let addr = escape::text(addr.to_string().as_bytes());
        let prompt = format!("{addr}{}> ", if transaction.is_some() { " (multi)" } else { "" });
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
            let words = match script::split(line.as_bytes()) {
                Ok(words) if words.is_empty() => continue,
                Ok(words) if is_command(&words, "exit") || is_command(&words, "quit") => {
                    return Ok(());
                }
                Ok(words) => words,
                Err(cause) => {
                    say("error", cause);
                    break;
                }
            };
            if let Some(help) = help::answer(&words) {
                show(&words, &help, output)?;
                continue;
            }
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
            *unreached = None;
            if subscribe::starts(&words) {
                if transaction.is_some() {
                    say("error", "a transaction cannot subscribe; end it with exec or discard");
                } else if let Some(client) = connected.take() {
                    connected =
                        subscribe::at_prompt(client, &options, &words, &mut interrupt, output)
                            .await?;
                }
                if connected.is_none() {
                    say("note", format!("the next command {RECONNECTS}"));
                }
                break;
            }
            let asked = command::ask(client, &words);
            let answer = match flags::block_time(&words) {
                Some(_) => interrupt.allow(asked).await?,
                None => Some(asked.await),
            };
            let reply = match answer {
                Some(Ok(reply)) => reply,
                None => {
                    output.end_interrupted_line()?;
                    say("note", format!("the wait was ended; the next command {RECONNECTS}"));
                    (connected, transaction) = (None, None);
                    break;
                }
                Some(Err(error)) => {
                    report_lost(&error);
                    (connected, transaction) = (None, None);
                    break;
                }
            };
            show(&words, &reply, output)?;

            let is_any = |names: &[&str]| names.iter().any(|name| is_command(&words, name));
            let accepted = !matches!(reply, Reply::Error(_));
            let mut database = None;
            if accepted && is_any(&["multi"]) {
                transaction = Some(Transaction::default());
            } else if is_any(&["exec", "discard"]) {
                database = transaction.take().and_then(|ended| ended.last_selected(&reply));
            } else if accepted && is_any(&["reset"]) {
                (transaction, database) = (None, Some(0));
            } else if let Some(Transaction(queued)) = &mut transaction {
                queued.extend(accepted.then(|| selected_by(&words)));
            } else if accepted && command::is_last(&words) {
                return Ok(());
            } else if accepted {
                database = selected_by(&words);
            }
            // A command after a lost connection must not go to another database.
            if let Some(database) = database {
                options = Cow::Owned(options.into_owned().database(database));
            }
        }
    }
}

/// The database that each queued command selects, if it does.
#[derive(Default)]
struct Transaction(Vec<Option<u32>>);

impl Transaction {
    fn last_selected(self, outcome: &Reply) -> Option<u32> {
        let Reply::Array(replies) = outcome else { return None };
        let succeeded =
            self.0.into_iter().zip(replies).filter(|(_, one)| !matches!(one, Reply::Error(_)));
        succeeded.filter_map(|(database, _)| database).next_back()
    }
}

fn selected_by(words: &[Vec<u8>]) -> Option<u32> {
    let number = words.get(1).filter(|_| is_command(words, "select"))?;
    str::from_utf8(number).ok()?.parse().ok()
}

fn show(words: &[Vec<u8>], reply: &Reply, output: &mut Output) -> Result<(), Failure> {
    output.reply(words, reply, None)?;
    output.start_afresh();
    Ok(output.flush()?)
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
