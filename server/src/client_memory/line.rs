//! The line in which connections wait for a turn to pass `--max-client-memory`.
//!
//! Each turn has a weight, which is the bytes that it is expected to take. The front of the line gets
//! a turn while the recent turns weigh less than a budget. A turn that is slow stops being recent, so
//! it holds up nobody until the slow ones together weigh several budgets.
//!
//! Invariants:
//! 1. A ticket is either waiting or has a turn, and turns are given in the order of the tickets.
//! 2. Somebody has a turn if anybody waits, or half-sent requests would wait for each other for ever.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crate::clients::{Client, Ending};

/// A turn is slow once it has lasted this long.
const SLOW_TURN: Duration = Duration::from_secs(1);
/// No turn is given while all turns together weigh this many budgets.
const MOST_BUDGETS: usize = 4;

#[derive(Default)]
pub struct RoomLine {
    /// No turn weighs more than this, however large its request or reply is.
    budget: usize,
    next_ticket: u64,
    waiting: BTreeMap<u64, Claim>,
    turns: BTreeMap<u64, Claim>,
    /// The weight of all turns, and of those that are not slow.
    weight: usize,
    recent_weight: usize,
}

struct Claim {
    client: Arc<Client>,
    weight: usize,
    /// When the turn began, for as long as it is recent.
    began: Option<Instant>,
}

impl RoomLine {
    pub fn set_limit(&mut self, limit: usize) {
        self.budget = (limit / 8).max(1);
    }

    /// Gives the ticket for a place at the back.
    pub fn take_ticket(&mut self) -> u64 {
        self.next_ticket += 1;
        self.next_ticket
    }

    /// Says whether the ticket has a turn of this weight. If it has not, its client is woken when it
    /// has. A turn that needs more weight than it has must be given anew, but keeps its place.
    pub fn ask(&mut self, ticket: u64, client: &Arc<Client>, weight: usize) -> bool {
        let weight = weight.min(self.budget);
        if self.turns.get(&ticket).is_some_and(|turn| turn.weight >= weight) {
            self.lighten(ticket, weight);
            return true;
        }
        self.remove(ticket);
        self.waiting.insert(ticket, Claim { client: Arc::clone(client), weight, began: None });
        self.give_turns(Some(ticket));
        self.turns.contains_key(&ticket)
    }

    /// Lowers a ticket's weight, if it is more than `weight`.
    pub fn lighten(&mut self, ticket: u64, weight: usize) {
        if let Some(claim) = self.waiting.get_mut(&ticket) {
            claim.weight = claim.weight.min(weight);
        } else if let Some(turn) = self.turns.get_mut(&ticket) {
            let excess = turn.weight.saturating_sub(weight);
            turn.weight -= excess;
            self.weight -= excess;
            self.recent_weight -= turn.began.map_or(0, |_| excess);
            self.give_turns(None);
        }
    }

    pub fn leave(&mut self, ticket: u64) {
        self.remove(ticket);
        self.give_turns(None);
    }

    fn remove(&mut self, ticket: u64) {
        self.waiting.remove(&ticket);
        if let Some(turn) = self.turns.remove(&ticket) {
            self.weight -= turn.weight;
            self.recent_weight -= turn.began.map_or(0, |_| turn.weight);
        }
    }

    /// The client with the ticket `asking` is running, and so is not woken.
    fn give_turns(&mut self, asking: Option<u64>) {
        while self.recent_weight < self.budget
            && self.weight < MOST_BUDGETS * self.budget
            && let Some((ticket, claim)) = self.waiting.pop_first()
        {
            if asking != Some(ticket) {
                claim.client.wake();
            }
            self.weight += claim.weight;
            self.recent_weight += claim.weight;
            self.turns.insert(ticket, Claim { began: Some(Instant::now()), ..claim });
        }
        assert!(self.waiting.is_empty() || !self.turns.is_empty(), "the line never stands still");
    }

    /// Lets the line move past the turns that have become slow.
    pub fn pass_slow_turns(&mut self, now: Instant) {
        for turn in self.turns.values_mut() {
            if turn.began.take_if(|began| now - *began >= SLOW_TURN).is_some() {
                self.recent_weight -= turn.weight;
            }
        }
        self.give_turns(None);
    }

    /// The stalled client with the heaviest turn, if others wait because there are too many turns.
    pub fn stalled_obstacle(&self) -> Option<Arc<Client>> {
        let open = self.turns.values().filter(|turn| turn.client.ending() != Some(Ending::Now));
        let weight: usize = open.clone().map(|turn| turn.weight).sum();
        if self.waiting.is_empty() || weight < MOST_BUDGETS * self.budget {
            return None;
        }
        let stalled = open.filter(|turn| turn.client.is_stalled.load(Relaxed));
        stalled.max_by_key(|turn| turn.weight).map(|turn| Arc::clone(&turn.client))
    }

    /// Wakes all who wait, and says whether there are any.
    pub fn wake_all(&self) -> bool {
        self.waiting.values().for_each(|claim| claim.client.wake());
        !self.waiting.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::clients::{Clients, Endpoint};

    /// A line with a budget of 100, in which clients have asked for these weights with tickets from 1.
    fn line_of(weights: &[usize]) -> (RoomLine, Vec<Arc<Client>>) {
        let (mut line, clients) = (RoomLine::default(), Clients::default());
        line.set_limit(800);
        let addr = || Endpoint::Tcp(([127, 0, 0, 1], 1).into());
        let join = |&weight: &usize| {
            let (client, ticket) = (clients.admit(addr(), addr(), 99).unwrap(), line.take_ticket());
            line.ask(ticket, &client, weight);
            client
        };
        let clients = weights.iter().map(join).collect();
        (line, clients)
    }

    fn turns(line: &RoomLine) -> Vec<u64> {
        line.turns.keys().copied().collect()
    }

    #[test]
    fn light_turns_share_the_budget_and_one_that_grows_keeps_its_place() {
        let (mut line, clients) = line_of(&[40; 6]);
        assert_eq!(turns(&line), [1, 2, 3]);
        line.lighten(1, 0);
        assert_eq!(turns(&line), [1, 2, 3, 4]);
        assert!(!line.ask(1, &clients[0], usize::MAX));
        line.leave(2);
        assert_eq!(turns(&line), [1, 3, 4]);
        line.leave(1);
        assert_eq!(turns(&line), [3, 4, 5]);
    }

    #[test]
    fn slow_turns_are_passed_up_to_a_cap_and_only_then_is_a_stalled_one_an_obstacle() {
        let (mut line, clients) = line_of(&[1, 500, 500, 500, 500, 500]);
        clients[..2].iter().for_each(|client| client.is_stalled.store(true, Relaxed));
        for given in 2..5 {
            assert_eq!(line.turns.len(), given);
            assert!(line.stalled_obstacle().is_none());
            line.pass_slow_turns(Instant::now() + SLOW_TURN);
        }
        line.pass_slow_turns(Instant::now() + SLOW_TURN);
        assert_eq!(turns(&line), [1, 2, 3, 4, 5]);
        assert_eq!(line.stalled_obstacle().map(|client| client.id), Some(clients[1].id));
        clients[1].end(Ending::Now);
        assert!(line.stalled_obstacle().is_none());
        line.leave(2);
        assert_eq!(turns(&line), [1, 3, 4, 5, 6]);
    }
}
