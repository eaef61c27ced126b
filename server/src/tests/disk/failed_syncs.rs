//! After a failed sync, the system shows bytes that are not on the disk. Nothing may be built on them.

use rand::SeedableRng;
use rand::rngs::SmallRng;
use skipkv_engine::disk::raft::Vote;

use super::faults::fail_at;
use super::raft::{Member, Model, life};
use super::simulated::{Cut, Image, Simulated, Step};
use super::{Connection, ONLY_WHEN_ASKED, read, serve, texts};

/// With the second, the failed frame cannot even be cut off.
const FAILURES: [&[Step]; 2] = [&[Step::Sync], &[Step::Sync, Step::Truncate]];

fn after_reboot(disk: &Simulated) -> Image {
    disk.state().after_power_cut(Cut::Dropped, &mut SmallRng::seed_from_u64(0))
}

#[tokio::test]
async fn a_member_keeps_what_it_acknowledges_after_a_failed_sync_and_a_restart() {
    let mut states = life(4, 8);
    let grows = |pair: &[Model]| pair[1].entries.len() > pair[0].entries.len();
    states.truncate(states.windows(2).rposition(grows).unwrap() + 2);
    let failing = states.pop().unwrap();
    let before = &states[states.len() - 1];
    for steps in FAILURES {
        let disk = Simulated::default();
        let member = Member::open(&disk, None).unwrap();
        for pair in states.windows(2) {
            member.change(&pair[0], &pair[1]).await.unwrap();
        }
        fail_at(&disk, steps);
        member.change(before, &failing).await.unwrap_err();
        drop(member);
        let cached =
            Member::open(&Simulated::holding(&disk.image()), None).unwrap().contents().await;
        assert!(cached == *if steps.contains(&Step::Truncate) { &failing } else { before });

        fail_at(&disk, &[]);
        let member = Member::open(&disk, None).unwrap();
        assert!(member.contents().await == *before, "{steps:?}");
        let later = Model { vote: Some(Vote::new(1000, 3)), ..before.clone() };
        member.change(before, &later).await.unwrap();
        let rebooted = Member::open(&Simulated::holding(&after_reboot(&disk)), None).unwrap();
        assert!(rebooted.contents().await == later, "{steps:?}");
    }
}

#[test]
fn so_does_a_single_server() {
    for steps in FAILURES {
        let disk = Simulated::default();
        let server = serve(&disk, "always", ONLY_WHEN_ASKED).unwrap();
        let mut client = Connection::to(server.addr());
        client.check("SET before 1 => OK");
        fail_at(&disk, steps);
        client.check("SET refused 2 => -MISCONF...");
        drop(server);

        fail_at(&disk, &[]);
        let server = serve(&disk, "always", ONLY_WHEN_ASKED).unwrap();
        Connection::to(server.addr()).check("SET later 3 => OK");
        let kept = texts(read(&after_reboot(&disk)).unwrap());
        assert_eq!(Vec::from_iter(kept.keys()), ["before", "later"], "{steps:?}");
    }
}
