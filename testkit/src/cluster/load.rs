//! Writers that follow the leader while a test changes the cluster. Each counts up a key of its own,
//! so a write that is lost or runs twice shows in the next reply.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread::{self, JoinHandle};

use super::{Cluster, Router, has_code};
use crate::{Reply, effort, pause, until};

const WRITERS: usize = 4;

pub struct Load {
    shared: Arc<Shared>,
    writers: Vec<JoinHandle<Count>>,
}

#[derive(Default)]
struct Shared {
    is_over: AtomicBool,
    acknowledged: AtomicU64,
    uncertain: AtomicU64,
}

/// The least and the most that a writer's key can hold.
type Count = std::ops::RangeInclusive<i64>;

impl Load {
    pub fn start(cluster: &Cluster) -> Load {
        let (shared, leader) = (Arc::<Shared>::default(), cluster.leader());
        let writers = (0..WRITERS).map(|writer| {
            let (shared, router) = (Arc::clone(&shared), Router::new(&cluster.addresses, leader));
            thread::spawn(move || count_up(writer, router, &shared))
        });
        let load = Load { writers: writers.collect(), shared };
        load.await_progress();
        load
    }

    /// Waits until more writes have been acknowledged than can have been under way.
    #[track_caller]
    pub fn await_progress(&self) {
        let goal = self.shared.acknowledged.load(SeqCst) + 5 * WRITERS as u64;
        until("writes are taken", || (self.shared.acknowledged.load(SeqCst) >= goal).then_some(()));
    }

    /// Checks that all members have every acknowledged write. Gives the number of `UNCERTAIN`s.
    #[track_caller]
    pub fn finish(mut self, cluster: &Cluster) -> u64 {
        self.await_progress();
        self.shared.is_over.store(true, SeqCst);
        let counts: Vec<_> = self.writers.drain(..).map(|writer| writer.join().unwrap()).collect();
        let data = cluster.same_data();
        for (writer, count) in counts.iter().enumerate() {
            let value = data.get(&(0, format!("load:{writer}")));
            let value = value.map_or(0, |value| str::from_utf8(value).unwrap().parse().unwrap());
            assert!(count.contains(&value), "load:{writer} is {value}, not in {count:?}");
        }
        self.shared.uncertain.load(SeqCst)
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.shared.is_over.store(true, SeqCst);
    }
}

fn count_up(writer: usize, mut router: Router, shared: &Shared) -> Count {
    // A write of unknown fate may land after later ones, so it stays in doubt until it shows.
    let (mut last, mut in_doubt) = (0, 0);
    while !shared.is_over.load(SeqCst) {
        pause(9 / effort() as u64);
        let Some(connection) = router.connection() else {
            router.wander();
            continue;
        };
        match connection.try_ask_all([format!("INCR load:{writer}")]).as_deref() {
            Ok([Reply::Integer(count)]) => {
                let landed = count - last - 1;
                assert!((0..=in_doubt).contains(&landed), "load:{writer}: {count} after {last}");
                (last, in_doubt) = (*count, in_doubt - landed);
                shared.acknowledged.fetch_add(1, SeqCst);
            }
            Ok([reply]) if has_code(reply, &["READONLY", "CLUSTERDOWN"]) => router.redirect(reply),
            lost => {
                if let Ok(replies) = lost {
                    assert!(has_code(&replies[0], &["UNCERTAIN"]), "INCR gave {}", replies[0]);
                    shared.uncertain.fetch_add(1, SeqCst);
                }
                in_doubt += 1;
                router.wander();
            }
        }
    }
    last..=last + in_doubt
}
