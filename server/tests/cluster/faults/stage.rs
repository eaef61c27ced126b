//! What a fault has to work with: the cluster, chance, and calls of its own at chosen moments.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use parking_lot::Mutex;
use rand::RngExt;
use rand::rngs::SmallRng;
use rand::seq::{IndexedRandom, SliceRandom};
use skipkv_testkit::cluster::{Cluster, Id, Link, Syncs};
use skipkv_testkit::{Connection, pause, until};

use super::feed::Feed;
use super::model::Call;
use super::round::{Outcome, Round, Sent};

pub struct Stage<'a> {
    pub cluster: &'a mut Cluster,
    pub random: SmallRng,
    pub feed: &'a Mutex<Feed>,
    pub round: &'a Round<'a>,
    /// Connections whose replies are read when the fault is over.
    pub waiting: Vec<(Connection, Vec<Sent>)>,
}

impl Stage<'_> {
    pub fn rest(&mut self, millis: std::ops::Range<u64>) {
        pause(self.random.random_range(millis));
    }

    pub fn toss(&mut self) -> bool {
        self.random.random()
    }

    pub fn any_but(&mut self, ids: &[Id]) -> Id {
        *self.cluster.others(ids).choose(&mut self.random).unwrap()
    }

    /// As many members as the cluster can do without, starting with `first`.
    pub fn minority_with(&mut self, first: Id) -> Vec<Id> {
        let mut others = self.cluster.others(&[first]);
        others.shuffle(&mut self.random);
        [&[first], &others[..others.len() / 2 - 1]].concat()
    }

    pub fn any_cut(&mut self) -> Link {
        *[Link::Stalled, Link::Silent, Link::Reset].choose(&mut self.random).unwrap()
    }

    pub fn set_link(&mut self, from: Id, to: Id, link: Link) {
        self.cluster.note(format!("link from {from} to {to}: {link:?}"));
        self.cluster.proxy.set(from, to, link);
    }

    /// Stops or resumes the clients' writes.
    pub fn set_quiet(&mut self, is_quiet: bool) {
        self.round.is_quiet.store(is_quiet, SeqCst);
    }

    /// Sends a command, and does not wait to hear how it went.
    pub fn order(&mut self, id: Id, request: &str) {
        self.cluster.note(format!("{request} on {id}"));
        if let Ok(mut connection) = self.cluster.try_connect(id) {
            let _ = connection.send_all([request]);
            self.waiting.push((connection, Vec::new()));
        }
    }

    /// Sends a write that nothing will overwrite, and does not wait. The clients all wait on their
    /// first lost write, so only these reach a leader in the later stages of its fall.
    pub fn stray_write(&mut self, id: Id) {
        let Ok(mut connection) = self.cluster.try_connect(id) else { return };
        let name = format!("stray{}", self.waiting.len());
        let call = (self.round.group(&name), Call::Append(0, name));
        let sent = self.round.send(&mut connection, id, vec![call]);
        self.waiting.push((connection, sent));
    }

    /// Sends the old leader stray writes until another member leads, and gives that one.
    pub fn pester_until_deposed(&mut self, old: Id) -> Id {
        self.pester_until(old, |cluster| cluster.find_leader(&[old]))
    }

    pub fn pester_until<T>(&mut self, id: Id, found: impl Fn(&Cluster) -> Option<T>) -> T {
        let mut turns = 0..;
        until("the others hold an election", || {
            if turns.next().is_some_and(|turn| turn % 3 == 0 && turn < 60) {
                self.stray_write(id);
            }
            found(self.cluster)
        })
    }

    /// Connections for `tempt`. A member that thaws finds requests on these before it accepts any.
    pub fn lines_to(&mut self, id: Id) -> Vec<Connection> {
        let open = |_| {
            let mut connection = self.cluster.try_connect(id).ok()?;
            connection.try_ask_all(["PING"]).ok().map(|_| connection)
        };
        (0..3).filter_map(open).collect()
    }

    /// Has the new leader acknowledge a write, and then asks the old one for what it changed.
    pub fn tempt(&mut self, old: Id, lines: Vec<Connection>) {
        let group = self.round.group("bait");
        until("the new leader takes a write", || {
            let new = self.cluster.find_leader(&[old])?;
            let call = (group.clone(), Call::Set(0, "bait".into()));
            let outcome = self.round.run(&mut self.cluster.try_connect(new).ok()?, new, vec![call]);
            matches!(outcome, Outcome::Done).then_some(())
        });
        // The last changes nothing on the old data, so it has no entry to wait for.
        let calls = [Call::Get(0), Call::Range, Call::Del(0)];
        for (mut connection, call) in lines.into_iter().zip(calls) {
            let sent = self.round.send(&mut connection, old, vec![(group.clone(), call)]);
            self.waiting.push((connection, sent));
        }
    }

    /// Undoes whatever a fault has left, and waits until the cluster serves again.
    pub fn mend(&mut self) {
        self.set_quiet(false);
        self.cluster.delay_links(Duration::ZERO);
        for &id in &self.cluster.voters {
            self.cluster.set_syncs(id, Syncs::Normal);
        }
        self.cluster.revive();
        self.cluster.settle();
    }

    pub fn collect_replies(&mut self) {
        for (mut connection, sent) in self.waiting.drain(..) {
            let outcome = self.round.receive(&mut connection, sent);
            assert!(!matches!(outcome, Outcome::Late), "a member never answered");
        }
    }
}
