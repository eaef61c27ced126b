//! The clients that run through a round.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use rand::RngExt;
use skipkv_testkit::cluster::Router;
use skipkv_testkit::{DEADLINE, effort, pause};

use super::model::{Call, Caller};
use super::round::{Outcome, Round};

const GROUPS: u32 = 4;
/// Short enough to leave a frozen leader and write to the next.
const SHORT_WAIT: Duration = Duration::from_millis(600);

#[derive(Clone, Copy, PartialEq)]
pub enum Habit {
    /// Reads from one member, whatever becomes of it.
    Reader,
    /// Reads and writes on the leader, and must get an answer or a close.
    Patient,
    /// The same, but soon gives up on a reply.
    Hasty,
}

pub fn run(round: &Round, habit: Habit, mut router: Router, mut caller: Caller) {
    let wait = if habit == Habit::Hasty { SHORT_WAIT } else { DEADLINE };
    while !round.is_over.load(SeqCst) {
        // The rests keep the histories short, and leave the members some of the processor.
        pause(caller.random.random_range(0..=33 / effort() as u64));
        let depth = if caller.random.random_ratio(1, 8) { 3 } else { 1 };
        let calls = (0..depth).map(|_| next_call(round, habit, &mut caller)).collect();
        let member = router.member;
        let outcome = router.connection().map_or(Outcome::Lost, |connection| {
            connection.socket().set_read_timeout(Some(wait)).unwrap();
            round.run(connection, member, calls)
        });
        match outcome {
            Outcome::Done => continue,
            Outcome::Late if habit != Habit::Hasty => panic!("member {member} never answered"),
            _ if habit == Habit::Reader => router.disconnect(),
            Outcome::Refused(error) => router.redirect(&error),
            Outcome::Lost | Outcome::Late => router.wander(),
        }
        pause(30 / effort() as u64);
    }
}

fn next_call(round: &Round, habit: Habit, caller: &mut Caller) -> (String, Call) {
    let group = round.group(caller.random.random_range(0..GROUPS));
    let writes = habit != Habit::Reader && caller.random.random_ratio(3, 4);
    match round.open_for_writes(&group).filter(|_| writes) {
        Some(seen) => (group, caller.write(&seen)),
        None => (group, caller.read()),
    }
}
