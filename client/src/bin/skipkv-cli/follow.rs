//! `follow`: the changes to a prefix, printed as they come.

use std::io::{self, Write};
use std::time::{Instant, SystemTime};

use futures_util::{FutureExt, StreamExt};
use jiff::Timestamp;
use skipkv_client::{Change, Error, Event, Feed, Options, flags};

use self::Field::{Data, Expiry, Offset};
use crate::args::follow::FollowArgs;
use crate::escape;
use crate::failure::{Failure, say};
use crate::output::Output;

impl FollowArgs {
    fn feed(&self) -> Feed {
        let feed =
            self.after.iter().fold(Feed::prefix(self.prefix.as_encoded_bytes()), Feed::after);
        if self.keys_only { feed.keys_only() } else { feed }
    }
}

/// Goes on until changes are missed, the output fails, or a signal ends the program.
pub async fn run(options: &Options, args: FollowArgs, output: &mut Output) -> Result<(), Failure> {
    let (client, feed) = (options.connect().await?, args.feed());
    let mut events =
        if args.list { client.list_and_follow(feed).await } else { client.follow(feed).await }?;
    drop(client);
    if output.terminal {
        say("skipkv", "following; Ctrl-C stops");
    }
    let mut printer = Printer { output, keys_only: args.keys_only };
    let mut printed_cursor = String::new();
    let mut lost_at = None;
    loop {
        // Events that have arrived together are written together.
        let event = match events.next().now_or_never() {
            Some(Some(Ok(event))) => event,
            ready => {
                printer.output.flush()?;
                let event = if let Some(event) = ready { event } else { events.next().await };
                let Some(event) = event else { return Ok(()) };
                event?
            }
        };
        if !matches!(event, Event::Interrupted(_)) && lost_at.take().is_some() {
            say("note", "resumed, and no change was missed");
        }
        match event {
            Event::Entry(key, value) => {
                printer.line(None, "entry", &[("key", Data(&key)), ("value", Data(&value))])?;
            }
            Event::Listed => printer.line(None, "listed", &[])?,
            Event::Revision(revision) => {
                for change in &revision.changes {
                    printer.change(revision.number, change)?;
                }
            }
            Event::Cursor(cursor) if args.cursors && cursor != printed_cursor => {
                printer.line(None, "cursor", &[("cursor", Data(cursor.as_bytes()))])?;
                printed_cursor = cursor;
            }
            Event::Interrupted(error) => {
                printer.output.flush()?;
                let lost_for = lost_at.map(|at: Instant| at.elapsed());
                // The stream's own time-out is that of the flag, if there is one.
                let is_over = |limit| matches!(error, Error::Timeout(_)) || lost_for >= Some(limit);
                if flags::timeout(options).is_some_and(is_over) {
                    return Err(error.into());
                }
                if lost_at.is_none() {
                    say("note", format!("{error}; trying again"));
                    lost_at = Some(Instant::now());
                }
            }
            _ => {}
        }
    }
}

enum Field<'a> {
    Data(&'a [u8]),
    Offset(usize),
    Expiry(Option<SystemTime>),
}

struct Printer<'a> {
    output: &'a mut Output,
    keys_only: bool,
}

impl Printer<'_> {
    fn change(&mut self, revision: u64, change: &Change) -> Result<(), Failure> {
        let mut line =
            |kind, fields: &[(&str, Field)]| Ok(self.line(Some(revision), kind, fields)?);
        let expiry = |at: &Option<SystemTime>| ("expires_at_ms", Expiry(*at));
        match change {
            Change::Set { key, value, expires_at } => {
                let fields = [("key", Data(key)), ("value", Data(value)), expiry(expires_at)];
                line("set", &fields[..if expires_at.is_some() { 3 } else { 2 }])
            }
            Change::Patch { key, offset, bytes } => line(
                "patch",
                &[("key", Data(key)), ("offset", Offset(*offset)), ("bytes", Data(bytes))],
            ),
            Change::Ttl { key, expires_at } => {
                line("ttl", &[("key", Data(key)), expiry(expires_at)])
            }
            Change::Del(key) => line("del", &[("key", Data(key))]),
            Change::Expired(key) => line("expired", &[("key", Data(key))]),
            Change::Evicted(key) => line("evicted", &[("key", Data(key))]),
            Change::DelRange(from, to) => {
                let (from, to) =
                    (flags::spell(from.as_ref(), b'-'), flags::spell(to.as_ref(), b'+'));
                line("delrange", &[("from", Data(&from)), ("to", Data(&to))])
            }
            other => Err(Error::Protocol(format!("cannot print {other:?}")).into()),
        }
    }

    fn line(
        &mut self,
        revision: Option<u64>,
        kind: &str,
        fields: &[(&str, Field)],
    ) -> io::Result<()> {
        let fields = match fields {
            [key @ ("key", _), ..] if self.keys_only => std::slice::from_ref(key),
            all => all,
        };
        let out = &mut *self.output;
        if out.json {
            let revision = revision.map(|number| format!("\"revision\":{number},"));
            write!(out, "{{{}\"kind\":\"{kind}\"", revision.unwrap_or_default())?;
            for (name, field) in fields {
                write!(out, ",\"{name}\":{}", field.json())?;
            }
            writeln!(out, "}}")
        } else {
            let revision = revision.map(|number| format!("{number}  "));
            write!(out, "{}{kind}", revision.unwrap_or_default())?;
            fields.iter().try_for_each(|(_, field)| write!(out, "  {}", field.readable()))?;
            writeln!(out)
        }
    }
}

impl Field<'_> {
    fn json(&self) -> String {
        match self {
            Data(bytes) => escape::json(bytes),
            Offset(offset) => offset.to_string(),
            Expiry(None) => "null".into(),
            Expiry(Some(at)) => at
                .duration_since(SystemTime::UNIX_EPOCH)
                .unwrap_or_default()
                .as_millis()
                .to_string(),
        }
    }

    fn readable(&self) -> String {
        match self {
            Data(bytes) => escape::word(bytes),
            Offset(offset) => format!("at {offset}"),
            Expiry(None) => "never expires".into(),
            Expiry(Some(at)) => match Timestamp::try_from(*at) {
                Ok(at) => format!("expires {at}"),
                Err(_) => "expires after the year 9999".into(),
            },
        }
    }
}
