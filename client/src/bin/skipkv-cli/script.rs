//! Commands from standard input, one a line, pipelined.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::mem;

use skipkv_client::{Client, Options, Pipeline, Reply, flags};
use skipkv_protocol::split_line;

use crate::failure::{Failure, say};
use crate::output::Output;
use crate::{command, help, subscribe};

/// At most about this much input is sent before its replies are shown.
const BATCH_BYTES: usize = 64 << 10;
/// Room for a value of the server's default limit with every byte escaped.
const MAX_LINE: u64 = 512 << 20;

pub async fn run(options: &Options, output: &mut Output) -> Result<(), Failure> {
    let mut client = options.connect().await?;
    let mut input = BufReader::with_capacity(BATCH_BYTES, io::stdin());
    let mut batch = LineBatch::default();
    for line in 1.. {
        // Reading on could block, and the writer may be waiting for these replies.
        if !input.buffer().contains(&b'\n') {
            batch.send(&mut client, output).await?;
        }
        match read_words(&mut input) {
            Ok(None) => break,
            Ok(Some(words)) if words.is_empty() => {}
            Ok(Some(_)) if batch.is_output_closed => {
                batch.send(&mut client, output).await?;
                return Err(Failure::Failed(format!(
                    "the output was closed, so line {line} and those after it were not run"
                )));
            }
            Ok(Some(words)) if subscribe::starts(&words) => {
                batch.send(&mut client, output).await?;
                if !input.buffer().trim_ascii().is_empty() {
                    say(
                        "note",
                        format!("line {line} subscribes, so the lines after it are not run"),
                    );
                }
                return subscribe::run(client, options, &words, output).await;
            }
            Ok(Some(words)) if command::is_last(&words) || subscribe::refusal(&words).is_some() => {
                batch.send(&mut client, output).await?;
                let reply = command::ask(&mut client, &words).await?;
                batch.note_closed(output.reply(&words, &reply, Some(line)))?;
                if !matches!(reply, Reply::Error(_)) {
                    break;
                }
            }
            Ok(Some(words)) => match help::own_answer(&words) {
                Some(help) => {
                    batch.send(&mut client, output).await?;
                    batch.note_closed(output.reply(&words, &help, Some(line)))?;
                }
                None => {
                    // Output is flushed after a batch, so a command that waits would hold it up.
                    if flags::block_time(&words).is_some() {
                        batch.send(&mut client, output).await?;
                    }
                    batch.pipeline.raw(&words);
                    batch.lines.push((line, words));
                }
            },
            // Going on could commit a transaction that lacks this line.
            Err(cause) => {
                batch.send(&mut client, output).await?;
                return Err(Failure::Failed(format!(
                    "line {line}: {cause}; the script ran up to the line before"
                )));
            }
        }
    }
    Ok(())
}

fn read_words(input: &mut impl BufRead) -> Result<Option<Vec<Vec<u8>>>, String> {
    let mut line = Vec::new();
    let read = input.take(MAX_LINE).read_until(b'\n', &mut line);
    let len = read.map_err(|error| format!("cannot read standard input: {error}"))?;
    if line.starts_with(b"\xff\xfe") || line.starts_with(b"\xfe\xff") {
        return Err("the script is in UTF-16 and must be saved as UTF-8".into());
    }
    if len as u64 == MAX_LINE {
        return Err(format!("the line is longer than {} MiB", MAX_LINE >> 20));
    }
    let words = split(&line)?;
    match (line.ends_with(b"\n"), words.is_empty()) {
        (true, _) => Ok(Some(words)),
        (false, true) => Ok(None),
        (false, false) => Err("there is no line end, so the command may have been cut off".into()),
    }
}

/// The words of a line. A blank line has none, and nor has a comment.
pub fn split(line: &[u8]) -> Result<Vec<Vec<u8>>, &'static str> {
    let text = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line).trim_ascii();
    // A whole file whose lines end in carriage returns must not pass for one comment.
    if text.starts_with(b"#") && !text.contains(&b'\r') {
        return Ok(Vec::new());
    }
    split_line(line).or(Err("unbalanced quotes (write a word that holds a quote like \"it's\")"))
}

#[derive(Default)]
struct LineBatch {
    pipeline: Pipeline,
    /// The number and the words of each line.
    lines: Vec<(u64, Vec<Vec<u8>>)>,
    /// The lines that have been read still run, so that it is clear where the script stopped.
    is_output_closed: bool,
}

impl LineBatch {
    async fn send(&mut self, client: &mut Client, output: &mut Output) -> Result<(), Failure> {
        let (pipeline, lines) = (mem::take(&mut self.pipeline), mem::take(&mut self.lines));
        let mut awaited = lines.into_iter();
        let show = |reply| match awaited.next() {
            Some((line, words)) => self.note_closed(output.reply(&words, &reply, Some(line))),
            None => Ok(()),
        };
        let outcome = client.run_each(&pipeline, show).await;
        self.note_closed(output.flush())?;
        if let (Err(Failure::Unusable(_)), Some((line, _))) = (&outcome, awaited.next()) {
            say("note", format!("line {line} and those after it may or may not have run"));
        }
        outcome
    }

    fn note_closed(&mut self, written: io::Result<()>) -> Result<(), Failure> {
        match written.map_err(Failure::from) {
            Err(Failure::OutputClosed) => self.is_output_closed = true,
            other => other?,
        }
        Ok(())
    }
}
