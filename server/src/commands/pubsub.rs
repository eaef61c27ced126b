//! Commands that publish messages and subscribe to them.

use std::sync::Arc;

use skipkv_engine::WORKER_KEYS;

use super::catalog;
use super::prelude::*;
use crate::exec::reply::Reply;
use crate::pattern::Pattern;
use crate::pubsub::{Subscriptions, TopicKind};

/// Each gives a reply for every name, which would not fit in the reply of a transaction or script.
const SUBSCRIBING: Flags = FAST | WHILE_SUBSCRIBED | NO_MULTI | NO_SCRIPT;

#[rustfmt::skip]
pub const ROWS: &[Command] = &[
    PubSub.command("subscribe", "channel [channel ...]", SUBSCRIBING, |cx, request| subscribe(cx, request, TopicKind::Channel))
        .help("Receive the messages of channels",
            "For each: `subscribe`, the channel, and this connection's number of subscriptions", "1 for each"),
    PubSub.command("unsubscribe", "[channel ...]", SUBSCRIBING, |cx, request| unsubscribe(cx, request, TopicKind::Channel))
        .help("Leave these channels, or all",
            "As `SUBSCRIBE`, with `unsubscribe`. With no channel, it unsubscribes from all of them.", "1 for each"),
    PubSub.command("psubscribe", "pattern [pattern ...]", SUBSCRIBING, |cx, request| subscribe(cx, request, TopicKind::Pattern))
        .help("Receive the messages of the channels that match",
            "As `SUBSCRIBE`, for the channels that match a pattern as in `KEYS`", "1 for each"),
    PubSub.command("punsubscribe", "[pattern ...]", SUBSCRIBING, |cx, request| unsubscribe(cx, request, TopicKind::Pattern))
        .help("Leave these patterns, or all", "As `UNSUBSCRIBE`, for patterns", "1 for each"),
    PubSub.command("publish", "channel message", PUBLISHES | REPEATABLE, publish)
        .help("Send a message to a channel's subscribers",
            "How many subscriptions it reached",
            "the subscriptions reached, and the patterns whose literal prefix matches the channel"),
    catalog::container(PubSub, "pubsub", "See the subscriptions", &[
        PubSub.command("pubsub|channels", "[pattern]", REPEATABLE, channels)
            .help("List the channels that have subscribers",
                "The channels that have subscribers, in bytewise order", "the channels"),
        PubSub.command("pubsub|numsub", "[channel ...]", REPEATABLE, numsub)
            .help("Count each channel's subscribers",
                "Each channel and its number of subscribers, not counting patterns", "1 for each"),
        PubSub.command("pubsub|numpat", "", FAST | REPEATABLE, numpat)
            .help("Count the patterns that have subscribers", "How many different patterns have subscribers", "1"),
        catalog::help_row(PubSub, "pubsub|help"),
    ]),
];

/// Matching takes up to the product of two lengths, so both are bounded.
fn check_name(cx: &Context, name: &[u8]) -> Outcome {
    let limit = cx.shared.config.limits.key;
    if name.len() > limit {
        return Err(error(fail::too_large("a channel or pattern", limit, "--max-key-size")));
    }
    Ok(())
}

fn subscribe(cx: &mut Context, request: &Request, kind: TopicKind) -> Outcome {
    let Shared { pubsub, clients, config, .. } = cx.shared;
    request.words_from(1).try_for_each(|name| check_name(cx, name))?;
    if request.len() > WORKER_KEYS {
        cx.access.require_blocking()?;
    }
    let held = cx.state.subscriptions.as_ref().map_or(0, |held| held.bytes());
    let limit = config.limits.request;
    if held + request.words_from(1).map(Subscriptions::cost).sum::<usize>() > limit {
        return Err(error(fail::too_large(
            "the set of subscriptions",
            limit,
            "--max-request-size",
        )));
    }
    let subscriptions = cx.state.subscriptions.get_or_insert_with(|| {
        let (hub, client) = (Arc::clone(pubsub), clients.share(cx.client));
        Box::new(Subscriptions::new(hub, client, cx.form, config.limits.backlog))
    });
    for name in request.words_from(1) {
        subscriptions.add(kind, name);
        confirm(&mut cx.reply, request, Some(name), subscriptions.count());
    }
    Ok(())
}

fn unsubscribe(cx: &mut Context, request: &Request, kind: TopicKind) -> Outcome {
    let held = cx.state.subscriptions.as_deref();
    let all = held.filter(|_| request.len() == 1).map(|held| held.names(kind));
    let is_slow = all.is_some() && held.is_some_and(Subscriptions::is_slow_to_end);
    if is_slow || request.len() > WORKER_KEYS {
        cx.access.require_blocking()?;
    }
    let all: Vec<_> = all.into_iter().flatten().cloned().collect();
    if all.is_empty() && request.len() == 1 {
        confirm(&mut cx.reply, request, None, held.map_or(0, Subscriptions::count));
    }
    for name in request.words_from(1).chain(all.iter().map(|name| &name[..])) {
        let left = cx.state.subscriptions.as_mut().map_or(0, |held| {
            held.remove(kind, name);
            // A channel's last message must come before the reply that confirms the leaving.
            held.inbox().take_all(cx.reply.buffer());
            held.count()
        });
        confirm(&mut cx.reply, request, Some(name), left);
    }
    cx.state.subscriptions.take_if(|held| held.count() == 0);
    Ok(())
}

fn confirm(reply: &mut Reply, request: &Request, name: Option<&[u8]>, subscriptions: usize) {
    reply.push(3);
    reply.bulk(request.command.name.as_bytes());
    match name {
        Some(name) => reply.bulk(name),
        None => reply.null(),
    }
    reply.integer(subscriptions as i64);
}

fn publish(cx: &mut Context, request: &Request) -> Outcome {
    let (hub, channel, message) = (&cx.shared.pubsub, request.word(1), request.word(2));
    check_name(cx, channel)?;
    if cx.access.is_worker() && hub.is_slow_to_match(channel) {
        cx.access.require_blocking()?;
    }
    if !cx.access.is_locked() {
        return cx.reply_integer(cx.shared.publish(cx.client, channel, message));
    }
    cx.deferred.publish(channel, message);
    cx.reply_integer(hub.count_receivers(channel))
}

fn channels(cx: &mut Context, request: &Request) -> Outcome {
    const QUICK_TO_LIST: usize = 256;
    const QUICK_TO_MATCH: usize = 1 << 20;
    if request.len() > 3 {
        let name = fail::excerpt(request.word(1));
        return Err(error(format!(
            "ERR unknown subcommand or wrong number of arguments for '{name}'. Try PUBSUB HELP."
        )));
    }
    let pattern = request.words_from(2).next().unwrap_or(b"*");
    check_name(cx, pattern)?;
    if cx.shared.pubsub.count(TopicKind::Channel) > QUICK_TO_LIST {
        cx.access.require_blocking()?;
    }
    let mut names = cx.shared.pubsub.channels();
    if names.iter().map(|name| name.len() * pattern.len()).sum::<usize>() > QUICK_TO_MATCH {
        cx.access.require_blocking()?;
    }
    let pattern = Pattern::new(pattern);
    names.retain(|name| pattern.matches(name));
    names.sort_unstable();
    cx.reply.array(names.len());
    names.iter().try_for_each(|name| cx.reply.bytes(name))
}

fn numsub(cx: &mut Context, request: &Request) -> Outcome {
    cx.reply.array(2 * (request.len() - 2));
    request.words_from(2).try_for_each(|channel| {
        cx.reply.bytes(channel)?;
        cx.reply_integer(cx.shared.pubsub.count_subscribers(channel))
    })
}

fn numpat(cx: &mut Context, _: &Request) -> Outcome {
    cx.reply_integer(cx.shared.pubsub.count(TopicKind::Pattern))
}
