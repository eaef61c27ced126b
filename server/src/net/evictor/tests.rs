//! The evictor's decisions, on accounts that the tests fill in and at times that they choose.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};

use clap::Parser;
use skipkv_protocol::Form;

use super::Patrol;
use crate::clients::{Client, Endpoint};
use crate::config::Config;
use crate::exec::Shared;
use crate::pubsub::{Subscriptions, TopicKind};

const MIB: usize = 1 << 20;
const STALLED: Option<u64> = Some(0);

struct Scene {
    shared: Shared,
    patrol: Patrol,
}

impl Scene {
    fn new(limit: &str) -> Scene {
        let config = Config::parse_from(["", "--max-client-memory", limit]);
        let shared = Shared::new(config, vec![], None, crate::commands::install());
        Scene { patrol: Patrol::new(&shared), shared }
    }

    fn holder(&self, bytes: usize, pace: Option<u64>) -> Arc<Client> {
        let addr = || Endpoint::Tcp(([127, 0, 0, 1], 1).into());
        let client = self.shared.clients.admit(addr(), addr(), 999).unwrap();
        let memory = &self.shared.client_memory;
        memory.update(&client.account, |balance| (balance.in_use, balance.pace) = (bytes, pace));
        client
    }

    fn holders(&self, count: usize, bytes: usize, pace: Option<u64>) -> Vec<Arc<Client>> {
        (0..count).map(|_| self.holder(bytes, pace)).collect()
    }

    fn has_room_for(&self, size: usize) -> bool {
        self.shared.client_memory.reserve(&self.holder(0, None).account, size)
    }

    fn waiter(&self, held: usize, wanted: usize) -> Arc<Client> {
        let client = self.holder(held, None);
        assert!(!self.shared.client_memory.reserve(&client.account, wanted));
        client
    }

    /// Looks as if this many seconds had passed, and says how many clients have been closed in all.
    fn look_after(&mut self, seconds: u64) -> u64 {
        self.patrol.look(Instant::now() + Duration::from_secs(seconds));
        self.shared.client_memory.evictions()
    }

    fn disconnect(&self, client: &Client) {
        self.shared.client_memory.update(&client.account, |balance| balance.in_use = 0);
        self.shared.clients.remove(client);
    }
}

fn has_room(client: &Client) -> bool {
    client.account.balance().reserved > 0
}

fn is_closed(client: &Client) -> bool {
    client.ending().is_some()
}

#[test]
fn large_reservations_leave_room_for_smaller_ones() {
    let mut scene = Scene::new("256MiB");
    assert_eq!((0..20).filter(|_| scene.has_room_for(32 * MIB)).count(), 7);
    scene.look_after(0);
    assert!(!scene.has_room_for(20 * MIB) && scene.has_room_for(5 * MIB));
}

#[test]
fn the_lightest_and_newest_waiter_and_the_oldest_are_served_by_turns() {
    let mut scene = Scene::new("80MiB");
    let (holders, _rest) = (scene.holders(14, 5 * MIB, None), scene.holder(MIB, None));
    let waiters = [20, 20, 15, 15, 15].map(|quarters| scene.waiter(0, quarters * MIB / 4));
    waiters[4].account.set_has_unread_replies(true);
    for (holder, next) in holders.iter().zip([3, 0, 2]) {
        let served = || waiters.iter().filter(|waiter| has_room(waiter)).count();
        let before = served();
        scene.disconnect(holder);
        scene.look_after(0);
        assert!(has_room(&waiters[next]) && served() == before + 1, "{next}");
    }
}

#[test]
fn slow_clients_are_closed_together_for_those_who_have_waited_and_light_or_prompt_ones_are_not() {
    let mut scene = Scene::new("256MiB");
    let slow = scene.holders(30, 8 * MIB, Some(200_000));
    let spared =
        [(8 * MIB, Some(8 << 20)), (7 * MIB, None), (MIB / 16, STALLED), (9 * MIB, STALLED)]
            .map(|(bytes, pace)| scene.holder(bytes, pace));
    assert_eq!(scene.look_after(0), 0, "nobody needs their room");
    let waiters = [(); 100].map(|()| scene.waiter(0, 8 * MIB));
    assert_eq!(scene.look_after(0), 0, "nobody has waited long");
    assert_eq!([scene.look_after(3), scene.look_after(3)], [27, 27]);
    assert!(!spared.iter().any(|client| is_closed(client)));
    slow.iter().filter(|client| is_closed(client)).for_each(|client| scene.disconnect(client));
    scene.look_after(3);
    assert_eq!(waiters.iter().filter(|waiter| has_room(waiter)).count(), 22);
}

#[test]
fn the_heaviest_is_closed_only_for_one_that_needs_its_exemption_and_would_be_far_quicker() {
    let mut scene = Scene::new("256MiB");
    let download = scene.holder(300 * MIB, Some(10 << 20));
    assert_eq!(scene.look_after(0), 0);
    assert!(scene.has_room_for(5 * MIB));
    let second = scene.waiter(0, 300 * MIB);
    assert_eq!(scene.look_after(11), 0);
    download.account.set_pace(STALLED);
    let prompt = scene.holder(100 * MIB, None);
    assert_eq!(scene.look_after(11), 0, "another is about to make room");
    scene.disconnect(&prompt);
    assert_eq!(scene.look_after(11), 1);
    assert!(is_closed(&download) && !has_room(&second));
    scene.disconnect(&download);
    scene.look_after(11);
    assert!(has_room(&second));
}

#[test]
fn of_half_sent_requests_one_goes_on_and_others_are_closed_only_if_the_total_stays_full() {
    let mut scene = Scene::new("64MiB");
    let blocker = scene.holder(100 * MIB, None);
    let waiters = [(); 10].map(|()| scene.waiter(8 * MIB, 16 * MIB));
    scene.disconnect(&blocker);
    assert_eq!(scene.look_after(0), 0);
    assert_eq!(waiters.iter().filter(|waiter| has_room(waiter)).count(), 1);
    assert_eq!(scene.look_after(3), 1);
}

#[test]
fn waiters_are_not_closed_while_much_of_a_full_total_waits_for_the_server() {
    let mut scene = Scene::new("64MiB");
    let locked_out = scene.holders(56, MIB, None);
    let _waiters = [(); 80].map(|()| scene.waiter(MIB / 4, MIB));
    assert_eq!([scene.look_after(0), scene.look_after(9)], [0, 0]);
    assert!(scene.shared.client_memory.is_full());
    locked_out.iter().for_each(|client| client.account.set_pace(STALLED));
    assert!(scene.look_after(9) > 0);
}

#[test]
fn a_crowd_of_smaller_replies_does_not_starve_a_larger_one() {
    let mut scene = Scene::new("256MiB");
    let _crowd = scene.holders(18, 12 * MIB, None);
    let [large, small] = [20, 12].map(|size| scene.waiter(0, size * MIB));
    scene.look_after(0);
    assert!(!has_room(&large));
    assert_eq!(scene.look_after(3), 0);
    assert!(has_room(&large) && !has_room(&small));
}

#[test]
fn a_large_reply_on_a_worker_keeps_out_of_the_last_eighth() {
    let scene = Scene::new("256MiB");
    let largest = || scene.shared.client_memory.largest_unreserved_reply();
    scene.holder(220 * MIB, None);
    assert!(largest() >= MIB);
    scene.holder(10 * MIB, None);
    assert_eq!(largest(), MIB / 2);
}

/// Garbage that keeps the lazy-free thread busy until the sender is dropped.
struct SlowGarbage(Receiver<()>);

impl Drop for SlowGarbage {
    fn drop(&mut self) {
        _ = self.0.recv();
    }
}

#[test]
fn nobody_is_closed_for_memory_that_waits_to_be_freed() {
    let mut scene = Scene::new("1MiB");
    let (hub, (_busy, until_dropped)) = (Arc::clone(&scene.shared.pubsub), mpsc::channel());
    scene.shared.keyspace.lazy_free().free(SlowGarbage(until_dropped));
    let subscribe = |channel: &[u8]| {
        let client = scene.holder(0, None);
        let mut held = Subscriptions::new(Arc::clone(&hub), client, Form::Line, usize::MAX);
        held.add(TopicKind::Channel, channel);
        held
    };
    let publish = |channel, count| (0..count).for_each(|_| _ = hub.publish(channel, &[b'x'; 3000]));
    let (_reader, backlog, departure) =
        (subscribe(b"a"), subscribe(b"b"), subscribe(&[0; 1 << 19]));
    publish(b"a", 200);
    publish(b"b", 2500);
    drop((backlog, departure));
    assert_eq!(scene.look_after(0), 0);
    assert!(scene.shared.client_memory.is_full());
    publish(b"a", 400);
    assert_eq!(scene.look_after(0), 1);
}

#[test]
fn unfinished_requests_are_closed_together_only_while_one_after_another_turns_out_to_be_slow() {
    let mut scene = Scene::new("64MiB");
    let (unfinished, first) = (scene.holders(60, MIB, None), scene.holder(4 * MIB, None));
    let memory = Arc::clone(&scene.shared.client_memory);
    assert!(unfinished.iter().all(|client| !memory.reserve(&client.account, 2 * MIB)));
    let newcomer = scene.waiter(3 * MIB / 2, 2 * MIB);
    let began = |client: &Client, at| memory.update(&client.account, |b| b.large_since = Some(at));
    unfinished.iter().for_each(|client| began(client, Instant::now()));
    began(&newcomer, Instant::now() + Duration::from_secs(3));
    assert_eq!(
        scene.look_after(3),
        0,
        "they finish one by one, as long as their clients are prompt"
    );
    first.account.set_pace(STALLED);
    assert_eq!(scene.look_after(3), 1);
    scene.disconnect(&first);
    let second = scene.holder(4 * MIB, STALLED);
    assert_eq!(scene.look_after(4), 2);
    scene.disconnect(&second);
    let bystander = scene.holder(8 << 10, STALLED);
    assert!(scene.look_after(4) > 30 && !is_closed(&newcomer) && !is_closed(&bystander));
}
