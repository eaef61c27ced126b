//! Which clients are closed to make room.
//!
//! Memory that is on the move frees itself, so only *stuck* memory gets a client closed. That is what
//! slow clients hold, and the messages that subscribers are behind by. Nobody is closed unless the
//! total is full, or a connection has waited for room for longer than its size warrants.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytesize::ByteSize;

use super::survey::{Holder, Survey};
use crate::client_memory::{ALLOWANCE, Balance, ClientMemory, Garbage};
use crate::clients::{Client, Ending};
use crate::config::size_text;
use crate::net::pace::PACE_WINDOW;
use crate::pubsub::{Hub, Inbox};

/// A connection waits for room for as long as its bytes would take at this many a second, within the
/// two bounds, before others are closed for it.
const FAIR_PACE: f64 = (8 << 20) as f64;
const LEAST_PATIENCE: Duration = Duration::from_millis(250);
const MOST_PATIENCE: Duration = Duration::from_secs(10);
/// A client that moves as much as it holds within this time is never slow. Once the total has been
/// full for this long, all memory that does not move is stuck, unless much of it waits for the server.
const GRACE: Duration = Duration::from_secs(2);

/// The lightest connections that have waited too long.
struct Overdue {
    /// The reservation that one of them waits for, and what it holds already.
    size: usize,
    held: usize,
    /// What the rest of them would add to the total.
    more: usize,
    /// A client is in their way if it would take longer than this to move what it holds.
    tolerance: Duration,
}

/// A client with stuck memory: its own, and the messages that it may share with others.
struct Obstacle<'a> {
    holder: &'a Holder,
    inbox: Option<Arc<Inbox>>,
    own_bytes: usize,
    message_bytes: usize,
    cause: &'static str,
}

const TOO_SLOW: &str = "is reading or sending too slowly";
const WAITS: &str = "needs still more";

/// How a shortage has gone so far.
#[derive(Default)]
pub struct Shortage {
    /// Since when the total has been full without a break.
    full_since: Option<Instant>,
    /// Since when slow clients have been closed with no pause longer than [`GRACE`], and the last time.
    slow_closings: Option<(Instant, Instant)>,
}

impl Shortage {
    fn note_slow_closing(&mut self, now: Instant) {
        let ongoing = self.slow_closings.filter(|&(_, last)| now - last < GRACE);
        self.slow_closings = Some((ongoing.map_or(now, |(first, _)| first), now));
    }

    /// Whether those who get room keep turning out to be slow. Those who hold part of a request, and wait
    /// for room for the rest, are then likely to be the same. To find that out one by one takes too long.
    fn keeps_finding_slow_clients(&self, now: Instant) -> bool {
        self.slow_closings
            .is_some_and(|(first, last)| now - last < GRACE && last - first >= PACE_WINDOW)
    }
}

pub fn close_obstacles(
    memory: &ClientMemory,
    hub: &Hub,
    survey: &Survey,
    now: Instant,
    shortage: &mut Shortage,
) {
    shortage.full_since = memory.is_full().then(|| shortage.full_since.unwrap_or(now));
    let full_for = shortage.full_since.map_or(Duration::ZERO, |since| now - since);
    let (overdue, limit) = (Overdue::find(survey, now), memory.limit());
    let Some(heaviest) = survey.heaviest() else { return };
    let ceiling = limit.saturating_add(heaviest.balance.held());
    if overdue.is_none() && survey.used <= ceiling {
        return;
    }
    let mut inboxes = hub.inboxes();
    let mut closing: usize = (survey.closing.iter())
        .map(|Holder { client, balance }| {
            balance.total() + inboxes.get(&client.id).map_or(0, |inbox| inbox.footprint(true))
        })
        .sum();
    let staying = |closing: usize| {
        let dropped = memory.being_freed(Garbage::Messages);
        let leaving = closing + dropped + memory.being_freed(Garbage::Subscriptions);
        memory.used().min(survey.used).saturating_sub(leaving)
    };
    // While the total is full, clients are closed only to get back to the limit.
    let served = overdue.as_ref().filter(|_| staying(closing) <= ceiling);
    let is_short = |staying: usize| match served {
        Some(overdue) => !overdue.fit(memory, staying),
        None => staying > ceiling,
    };
    let lasting: usize = survey.holders.iter().map(|holder| holder.balance.lasting).sum();
    let others = survey.holders.iter().filter(|holder| !std::ptr::eq(*holder, heaviest));
    // What waits for the server, such as for a lock, frees itself however long that takes.
    let passing: usize = (others.clone().map(|holder| &holder.balance))
        .filter(|balance| balance.wanted == 0 && balance.pace.is_none())
        .map(Balance::held)
        .sum();
    // A passing shortage is no reason to close waiters or subscribers, unless those are its whole cause.
    let spares_none = full_for >= GRACE && passing <= limit / 8 || lasting > limit;
    let is_gridlocked = shortage.keeps_finding_slow_clients(now) && passing <= limit / 8;
    let tolerance = served.map_or(GRACE, |overdue| overdue.tolerance);
    let mut obstacles = Vec::from_iter(survey.holders.iter().filter_map(|holder| {
        let (inbox, is_exempt) =
            (inboxes.remove(&holder.client.id), std::ptr::eq(holder, heaviest));
        // A newcomer has time to finish.
        let is_old = holder.balance.large_since.map(|since| now - since >= GRACE);
        let waits_in_vain =
            is_old.map_or(spares_none, |is_old| is_old && (spares_none || is_gridlocked));
        Obstacle::of(holder, inbox, is_exempt, tolerance, spares_none, waits_in_vain)
    }));
    // Those that merely wait go after the other large ones, but before the small ones.
    obstacles.sort_unstable_by_key(|stuck| {
        let size = stuck.own_bytes + stuck.message_bytes;
        (stuck.cause == WAITS || size <= 2 * ALLOWANCE, Reverse(size))
    });
    let mut own: usize = obstacles.iter().map(|stuck| stuck.own_bytes).sum();
    let mut behind: usize = obstacles.iter().map(|stuck| stuck.message_bytes).sum();
    for Obstacle { holder, inbox, own_bytes, message_bytes, cause } in obstacles {
        // Inboxes share messages, so their sum can be far more than the memory in use.
        let messages = memory.message_bytes().saturating_sub(memory.being_freed(Garbage::Messages));
        // The lightest are spared, since closing them would gain little.
        if own + behind.min(messages) <= limit / 8 || !is_short(staying(closing)) {
            break;
        }
        close(memory, &holder.client, own_bytes + message_bytes, cause);
        if cause == TOO_SLOW && own_bytes > 2 * ALLOWANCE {
            shortage.note_slow_closing(now);
        }
        if let Some(inbox) = inbox {
            inbox.evict();
        }
        closing += holder.balance.total();
        own -= own_bytes;
        behind -= message_bytes;
    }
    // Closing the heaviest only passes its exemption on. That helps if nobody else can make room.
    let not_waiting = others.chain(&survey.closing).filter(|holder| holder.balance.wanted == 0);
    if let Some(overdue) = overdue.map(|overdue| Overdue { more: 0, ..overdue })
        && is_slow(&heaviest.balance, heaviest.balance.held(), overdue.tolerance)
        && not_waiting.map(|holder| holder.balance.held()).sum::<usize>() <= limit / 8
        && !overdue.fit(memory, staying(closing))
        && heaviest.client.ending() != Some(Ending::Now)
        && survey.waiters().any(|waiter| waiter.client.ending() != Some(Ending::Now))
    {
        close(memory, &heaviest.client, heaviest.balance.total(), TOO_SLOW);
        shortage.note_slow_closing(now);
    }
}

fn time_at_fair_pace(bytes: usize) -> Duration {
    Duration::from_secs_f64(bytes as f64 / FAIR_PACE)
}

/// Whether a connection has waited for room for longer than its size warrants.
pub fn is_overdue(balance: &Balance, now: Instant) -> bool {
    let patience = time_at_fair_pace(balance.wanted).clamp(LEAST_PATIENCE, MOST_PATIENCE);
    balance.waiting_since.is_some_and(|since| now - since >= patience)
}

fn is_slow(balance: &Balance, bytes: usize, tolerance: Duration) -> bool {
    balance.pace.is_some_and(|pace| pace as f64 * tolerance.as_secs_f64() < bytes as f64)
}

impl Overdue {
    fn find(survey: &Survey, now: Instant) -> Option<Overdue> {
        let overdue = || {
            survey
                .waiters()
                .map(|waiter| &waiter.balance)
                .filter(|balance| is_overdue(balance, now))
        };
        let lightest = overdue().min_by_key(|balance| balance.wanted)?;
        let tolerance = time_at_fair_pace(lightest.wanted).max(GRACE);
        let growth = |balance: &Balance| balance.wanted.saturating_sub(balance.held());
        let alike = overdue().filter(|balance| time_at_fair_pace(balance.wanted) <= tolerance);
        let more = alike.map(growth).sum::<usize>() - growth(lightest);
        Some(Overdue { size: lightest.wanted, held: lightest.held(), more, tolerance })
    }

    /// Whether there is room for them all, if the total is `used`.
    fn fit(&self, memory: &ClientMemory, used: usize) -> bool {
        memory.fits_after_waiting(self.size, used.saturating_sub(self.held) + self.more)
    }
}

impl<'a> Obstacle<'a> {
    fn of(
        holder: &'a Holder,
        inbox: Option<Arc<Inbox>>,
        is_exempt: bool,
        tolerance: Duration,
        spares_none: bool,
        waits_in_vain: bool,
    ) -> Option<Obstacle<'a>> {
        let balance = &holder.balance;
        let messages = |with_first| inbox.as_ref().map_or(0, |inbox| inbox.footprint(with_first));
        let is_slow = is_slow(balance, balance.held() + messages(true), tolerance);
        let is_stuck = is_slow || waits_in_vain && balance.wanted > 0;
        let held = if is_stuck && !is_exempt { balance.held() } else { 0 };
        let lasting = if spares_none { balance.lasting } else { 0 };
        // A subscriber that keeps up has a few messages waiting at any moment.
        let message_bytes =
            Some(messages(is_slow)).filter(|&n| is_slow || n > ALLOWANCE).unwrap_or(0);
        let cause = if message_bytes > held.max(lasting) {
            "has fallen behind with its messages"
        } else if lasting > held {
            "keeps it for subscriptions or watched keys"
        } else if is_slow {
            TOO_SLOW
        } else {
            WAITS
        };
        let own_bytes = held + lasting;
        (own_bytes + message_bytes > 0).then_some(Obstacle {
            holder,
            inbox,
            own_bytes,
            message_bytes,
            cause,
        })
    }
}

fn close(memory: &ClientMemory, client: &Client, bytes: usize, cause: &str) {
    let (addr, held, limit) = (&client.addr, ByteSize(bytes as u64), size_text(memory.limit()));
    tracing::warn!(
        "closing {addr}: it holds {held} and {cause}, and all clients together need over {limit} \
         (--max-client-memory)"
    );
    memory.count_eviction();
    client.end(Ending::Now);
}
