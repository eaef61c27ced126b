//! The channels and patterns that one client listens to.

use std::collections::BTreeSet;

use skipkv_protocol::ReplyWriter;

use super::events::Event;
use super::refusal::{SentinelResult, refuse};
use crate::pattern::Pattern;
use crate::pubsub::TopicKind;

/// Redis Sentinel has about 40 channels, and none has a name of over 40 bytes.
pub const MOST: usize = 100;
const LONGEST_NAME: usize = 128;

/// The names of each [`TopicKind`].
#[derive(Default)]
pub struct EventSubscriptions([BTreeSet<Vec<u8>>; 2]);

impl EventSubscriptions {
    pub fn count(&self) -> usize {
        self.0.iter().map(BTreeSet::len).sum()
    }

    pub fn add(
        &mut self,
        kind: TopicKind,
        names: &[&[u8]],
        reply: &mut ReplyWriter,
    ) -> SentinelResult {
        let is_new = |name: &&&[u8]| !self.0[kind as usize].contains(**name);
        let added = names.iter().filter(is_new).collect::<BTreeSet<_>>().len();
        if self.count() + added > MOST || names.iter().any(|name| name.len() > LONGEST_NAME) {
            return refuse(format!(
                "ERR this port allows {MOST} subscriptions, of up to {LONGEST_NAME} bytes each"
            ));
        }
        for name in names {
            self.0[kind as usize].insert(name.to_vec());
            self.confirm(["subscribe", "psubscribe"][kind as usize], Some(name), reply);
        }
        Ok(())
    }

    /// Ends the subscriptions to these names, or all of this kind if no name is given.
    pub fn remove(&mut self, kind: TopicKind, names: &[&[u8]], reply: &mut ReplyWriter) {
        let verb = ["unsubscribe", "punsubscribe"][kind as usize];
        let names: Vec<Vec<u8>> = match names {
            [] => self.0[kind as usize].iter().cloned().collect(),
            _ => names.iter().map(|name| name.to_vec()).collect(),
        };
        if names.is_empty() {
            self.confirm(verb, None, reply);
        }
        for name in names {
            self.0[kind as usize].remove(&name);
            self.confirm(verb, Some(&name), reply);
        }
    }

    pub fn deliver(&self, event: &Event, reply: &mut ReplyWriter) {
        let ([channels, patterns], channel) = (&self.0, event.channel.as_bytes());
        let mut push = |words: &[&[u8]]| {
            reply.push(words.len());
            for word in words {
                reply.bulk(word);
            }
        };
        if channels.contains(channel) {
            push(&[b"message", channel, event.text.as_bytes()]);
        }
        for pattern in patterns.iter().filter(|pattern| Pattern::new(pattern).matches(channel)) {
            push(&[b"pmessage", pattern, channel, event.text.as_bytes()]);
        }
    }

    fn confirm(&self, verb: &str, name: Option<&[u8]>, reply: &mut ReplyWriter) {
        reply.push(3);
        reply.bulk(verb.as_bytes());
        match name {
            Some(name) => reply.bulk(name),
            None => reply.null(),
        }
        reply.integer(self.count() as i64);
    }
}
