//! Runs a model's threads in every order, within a bound on preemptions.

use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::Arc;

use parking_lot::Mutex;

use super::txn::access::Access;
use super::txn::keyspace::{Keyspace, Outcome};

/// What one thread does.
pub type Client = fn(&mut Access);

/// How the keyspace is when the threads start.
#[derive(Clone, Copy, Debug)]
pub struct Model {
    pub is_striped: bool,
    pub has_journal: bool,
    pub workers: usize,
    /// How often one run may stop a thread that could have gone on.
    pub preemptions: usize,
}

pub const UNSTRIPED: Model =
    Model { is_striped: false, has_journal: false, workers: 3, preemptions: 2 };
pub const STRIPED: Model = Model { is_striped: true, ..UNSTRIPED };
pub const JOURNALED: Model = Model { has_journal: true, ..UNSTRIPED };

/// The outcomes of all the runs together.
pub struct Reached(BTreeSet<Outcome>);

/// Calls `run` once for each order of its threads' steps. A deadlock fails it.
pub fn explore(preemptions: usize, run: impl Fn() + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(preemptions);
    builder.check(run);
}

impl Model {
    pub const fn with_preemptions(self, preemptions: usize) -> Model {
        Model { preemptions, ..self }
    }

    #[track_caller]
    pub fn check<const N: usize>(self, clients: [Client; N]) -> Reached {
        // This shows with a failure, and tells a test's models apart.
        println!("{}: {self:?}", std::panic::Location::caller());
        let reached = Arc::new(Mutex::new(BTreeSet::new()));
        let all_runs = Arc::clone(&reached);
        explore(self.preemptions, move || {
            let space = Rc::new(Keyspace::new(self.workers, self.has_journal));
            if self.is_striped {
                space.locks.switch_stripes_on();
            }
            let spawn = |thread: usize| {
                let space = Rc::clone(&space);
                loom::thread::spawn(move || clients[thread](&mut Access::new(&space, thread)))
            };
            for thread in std::array::from_fn::<_, N, _>(spawn) {
                thread.join().unwrap();
            }
            space.assert_at_rest();
            all_runs.lock().append(&mut space.outcomes.borrow_mut());
        });
        Reached(std::mem::take(&mut reached.lock()))
    }
}

impl Reached {
    #[track_caller]
    pub fn reaches(&self, expected: &[Outcome]) {
        let is_all = expected.iter().all(|outcome| self.0.contains(outcome));
        assert!(is_all, "the runs reached only {:?}", self.0);
    }
}
