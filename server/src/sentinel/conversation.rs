//! Turns one client's bytes into replies, with no I/O.

use skipkv_protocol::{Dialect, Form, Limits, Parser, ReplyWriter, RequestError};

use super::call::{Call, SentinelClient};
use super::commands;
use super::events::Event;
use super::refusal::SentinelError;
use crate::cluster::View;
use crate::config::Password;

/// The longest request that a client needs is `HELLO` with the longest password.
pub const LIMITS: Limits = Limits { argument: 4096, line: 8192, arguments: 128, request: 8192 };
/// No more requests are answered until this much has been sent.
pub const ENOUGH_OUTPUT: usize = 16 << 10;

pub struct Conversation<'a> {
    name: &'a str,
    password: Option<&'a Password>,
    pub client: SentinelClient,
    pub input: Vec<u8>,
    pub output: Vec<u8>,
    parser: Parser,
    /// The form of the latest request. Events are spelled as its reply was.
    form: Form,
    /// A request that waits for a leader.
    held: Option<Words>,
}

type Words = Vec<Vec<u8>>;

/// What to do once the output has been sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Next {
    Read,
    Answer,
    /// The next call answers the request that waits, or ends the conversation if there is still no leader.
    AwaitLeader,
    Close,
}

impl<'a> Conversation<'a> {
    pub fn new(id: u64, name: &'a str, password: Option<&'a Password>) -> Self {
        Conversation {
            name,
            password,
            client: SentinelClient::new(id, password),
            input: Vec::new(),
            output: Vec::new(),
            parser: Parser::default(),
            form: Form::Array,
            held: None,
        }
    }

    /// Moves requests out of the input, and their replies into the output.
    pub fn answer(&mut self, view: &View) -> Next {
        match self.held.take().map(|words| self.run(&words, view)) {
            None | Some(Ok(())) => {}
            Some(Err(SentinelError::Error(message))) => self.reply().error(&message),
            Some(Err(SentinelError::NoLeader)) => return Next::Close,
        }
        let mut at = 0;
        let next = loop {
            if self.client.has_quit {
                break Next::Close;
            }
            if self.output.len() >= ENOUGH_OUTPUT {
                break Next::Answer;
            }
            match self.parse(&mut at) {
                Ok(None) => break Next::Read,
                Ok(Some(words)) => match self.run(&words, view) {
                    Ok(()) => {}
                    Err(SentinelError::Error(message)) => self.reply().error(&message),
                    Err(SentinelError::NoLeader) => {
                        self.held = Some(words);
                        break Next::AwaitLeader;
                    }
                },
                Err(error) => {
                    self.reply().error(&format!("ERR Protocol error: {error}"));
                    break Next::Close;
                }
            }
        };
        self.input.drain(..at);
        next
    }

    /// Adds an event to the output, once for each subscription that it matches.
    pub fn tell(&mut self, event: &Event) {
        let dialect = self.dialect();
        self.client.subscriptions.deliver(event, &mut ReplyWriter::new(&mut self.output, dialect));
    }

    fn parse(&mut self, at: &mut usize) -> Result<Option<Words>, RequestError> {
        let mut words = Vec::new();
        let Some(form) = self.parser.next(&mut self.input, at, &LIMITS, &mut words)? else {
            return Ok(None);
        };
        self.form = form;
        Ok(Some(words.into_iter().map(|word| self.input[word].to_vec()).collect()))
    }

    fn run(&mut self, words: &Words, view: &View) -> Result<(), SentinelError> {
        let dialect = self.dialect();
        let Conversation { name, password, ref mut client, ref mut output, .. } = *self;
        let reply = ReplyWriter::new(output, dialect);
        let words: Vec<&[u8]> = words.iter().map(Vec::as_slice).collect();
        commands::run(&mut Call { name, password, view, client, reply }, &words)
    }

    fn reply(&mut self) -> ReplyWriter<'_> {
        let dialect = self.dialect();
        ReplyWriter::new(&mut self.output, dialect)
    }

    fn dialect(&self) -> Dialect {
        match self.form {
            _ if self.client.resp3 => Dialect::Resp3,
            Form::Array => Dialect::Resp2,
            Form::Line => Dialect::Line,
        }
    }
}
