//! One reader of the change feed for the whole run, which takes its cursor from member to member.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use parking_lot::Mutex;
use skipkv_testkit::cluster::{Cluster, Id, Router, has_code};
use skipkv_testkit::{Change, Mirror, Page, Reply, effort, pause, until};

use super::checker::Record;
use super::model::Call;
use super::round::Round;

const EVERYTHING: usize = 1 << 30;

pub struct Feed {
    mirror: Mirror,
    /// The changes since the last audit.
    changes: Vec<Change>,
    /// A cursor that every member must still honour, and how many of `changes` came before it.
    mark: (String, usize),
}

/// Reads on until the round is over.
pub fn follow(feed: &Mutex<Feed>, round: &Round, mut router: Router) {
    for turn in (0..).take_while(|_| !round.is_over.load(SeqCst)) {
        pause(30 / effort() as u64);
        if turn % 3 == 0 {
            router.wander();
        }
        let Some(connection) = router.connection() else { continue };
        connection.socket().set_read_timeout(Some(Duration::from_millis(400))).unwrap();
        let mut feed = feed.lock();
        let request = feed.mirror.request(&feed.mirror.cursor, [5, 1000][turn % 2]) + " BLOCK 50";
        let outcome = match connection.try_ask_all([&request]).as_deref() {
            Ok([reply]) if has_code(reply, &["CLUSTERDOWN"]) => "CLUSTERDOWN",
            Ok([reply]) if has_code(reply, &["UNCERTAIN"]) => "UNCERTAIN",
            Ok([Reply::Error(text)]) => panic!("{request} on member {} gave {text}", router.member),
            Ok(replies) => {
                feed.take(Page::of(&replies[0]));
                "done"
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => "given up",
            Err(_) => "closed",
        };
        round.tally.operation("CHANGES", outcome);
        if outcome != "done" {
            router.wander();
        }
    }
}

impl Feed {
    pub fn start(cluster: &Cluster) -> Feed {
        let cursor = Page::of(&cluster.read(cluster.leader(), "CHANGES - +")).cursor;
        let mirror = Mirror::of_nothing("RANGE - +", cursor.clone());
        Feed { mirror, changes: Vec::new(), mark: (cursor, 0) }
    }

    fn take(&mut self, page: Page) {
        self.mirror.apply(&page);
        self.changes.extend(page.changes);
    }

    fn page(&self, cluster: &Cluster, id: Id, cursor: &str) -> Page {
        Page::of(&cluster.read(id, &self.mirror.request(cursor, EVERYTHING)))
    }

    /// Catches up, and lets the members forget the changes so far.
    pub fn move_mark(&mut self, cluster: &Cluster) {
        self.take(self.page(cluster, cluster.leader(), &self.mirror.cursor));
        self.mark = (self.mirror.cursor.clone(), self.changes.len());
    }

    /// Checks that what was read rebuilds the data, has every acknowledged `SET`, and is what each
    /// member gives by itself. Gives the number of changes.
    pub fn audit(&mut self, cluster: &Cluster, histories: &[Vec<Record>]) -> usize {
        // A write whose client has given up may still land, so the feed must be still meanwhile.
        let (data, pages) = until("the feed is still", || {
            let (leader, before) = (cluster.leader(), self.changes.len());
            let data = cluster.same_data();
            let pages = cluster.voters.iter().map(|&id| (id, self.page(cluster, id, &self.mark.0)));
            let pages: Vec<_> = pages.collect();
            self.take(self.page(cluster, leader, &self.mirror.cursor));
            (self.changes.len() == before).then_some((data, pages))
        });
        let read = &self.changes[self.mark.1..];
        for (id, page) in pages {
            let mut places = 0..read.len().max(page.changes.len());
            if let Some(at) = places.find(|&at| read.get(at) != page.changes.get(at)) {
                let [read, given] = [read, &page.changes]
                    .map(|changes| changes.get(at).map(|change| (change.revision, change.text())));
                panic!("the feed had {read:?}, where member {id} now gives {given:?}");
            }
        }

        let listed = data.iter().filter(|((db, _), _)| *db == 0);
        let listed = listed.map(|((_, key), value)| (key.as_bytes(), value));
        let rebuilt = self.mirror.entries.iter().map(|(key, entry)| (&key[..], &entry.value));
        let (listed, rebuilt) = (BTreeSet::from_iter(listed), BTreeSet::from_iter(rebuilt));
        if let Some((key, _)) = listed.symmetric_difference(&rebuilt).next() {
            let (key, entry) = (key.escape_ascii(), self.mirror.entries.get(*key));
            panic!("the feed gives {entry:?} for {key}, and the members do not");
        }

        let sets = self.changes.iter().filter(|change| change.kind == "set");
        let values: BTreeSet<_> = sets.map(|change| change.fields[1].bytes()).collect();
        for record in histories.iter().flatten() {
            if let Record { call: Call::Set(_, text), answer: Some(_), .. } = record {
                assert!(values.contains(text.as_bytes()), "the feed lacks {record:?}");
            }
        }
        self.mark = (self.mirror.cursor.clone(), 0);
        self.changes.drain(..).count()
    }
}
