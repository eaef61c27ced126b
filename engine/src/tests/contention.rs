//! Requests that meet at a lock: who waits, who is woken, and that nobody starves.

use std::task::{Context, Waker};

use super::growth::keys;
use super::*;
use crate::lock::acquire::POLITE_LOSSES;

/// One request, tried as a connection would try it.
struct Client<'a> {
    space: &'a Keyspace,
    caller: Caller,
    contender: Option<Box<Contender>>,
}

impl<'a> Client<'a> {
    fn new(space: &'a Keyspace, caller: Caller) -> Client<'a> {
        Client { space, caller, contender: None }
    }

    /// `None` if it has got `Busy`.
    fn attempt<T>(&mut self, work: impl FnOnce(&mut Access) -> Result<T, Busy>) -> Option<T> {
        if let Some(contender) = &mut self.contender {
            contender.resume();
        }
        let mut scratch = Scratch { contest: self.contender.take(), ..Scratch::default() };
        let outcome = work(&mut Access::new(self.space, 0, self.caller, &mut scratch)).ok();
        if outcome.is_none() {
            self.contender = self.space.set_aside(&mut scratch, self.caller);
        }
        outcome
    }

    fn locks(&mut self, names: &[&str]) -> bool {
        self.attempt(|access| access.lock(keys(names), Undoable::No)).is_some()
    }

    fn has_turn(&self) -> bool {
        let contender = self.contender.as_ref().expect("it has met a lock");
        contender.poll_turn(&Context::from_waker(Waker::noop())).is_ready()
    }

    /// Tries until it is answered.
    fn insist<T>(&mut self, mut work: impl FnMut(&mut Access) -> Result<T, Busy>) -> T {
        loop {
            if let Some(result) = self.attempt(&mut work) {
                return result;
            }
            while self.contender.is_some() && !self.has_turn() {
                thread::yield_now();
            }
        }
    }
}

/// Slow transactions on `a` and `b` that overlap in time, so that the two keys are never free together.
fn relay(space: &Keyspace, mut between: impl FnMut(u32) -> bool) {
    let mut scratches = <[Scratch; 2]>::default();
    let mut slow = scratches.each_mut().map(|scratch| Access::new(space, 0, Caller::Pool, scratch));
    for round in 0..20 {
        let (own, key) = (round as usize % 2, ["a", "b"][round as usize % 2]);
        let is_locked = slow[own].lock(keys(&[key]), Undoable::No).is_ok();
        if is_locked {
            set(&mut slow[own], key, round.to_string().as_bytes(), None);
        }
        slow[1 - own].commit();
        if between(round) {
            return;
        }
        assert!(is_locked, "it has kept the key from round {round}, and not used it");
    }
    panic!("it has starved");
}

#[test]
fn a_release_wakes_the_quick_requests_together_and_the_slow_ones_one_by_one() {
    let (space, quick) = (default_keyspace(), Caller::Worker(0));
    let callers = [quick, quick, Caller::Pool, Caller::Pool, quick];
    let mut clients = callers.map(|caller| Client::new(&space, caller));
    let mut elsewhere = Client::new(&space, Caller::Pool);
    Client::new(&space, Caller::Pool).attempt(|holder| {
        holder.lock(keys(&["hot", "other"]), Undoable::No)?;
        assert!(clients.iter_mut().all(|client| !client.locks(&["hot"]) && !client.has_turn()));
        assert!(!elsewhere.locks(&["other"]));
        Ok(())
    });
    assert!(elsewhere.has_turn());
    for (first, turns) in [(0, 2), (2, 1), (3, 1), (4, 1)] {
        let woken = clients[first..].iter().map(Client::has_turn);
        assert!(woken.enumerate().all(|(place, is_woken)| is_woken == (place < turns)));
        assert!(clients[first..first + turns].iter_mut().all(|client| client.locks(&["hot"])));
    }
}

#[test]
fn slow_requests_for_the_same_keys_share_a_queue_whatever_their_order() {
    let space = default_keyspace();
    let [mut first, mut second] = [(); 2].map(|()| Client::new(&space, Caller::Pool));
    Client::new(&space, Caller::Pool).attempt(|holder| {
        holder.lock(keys(&["a", "b"]), Undoable::No)?;
        assert!(!first.locks(&["a", "b"]) && !second.locks(&["b", "a"]));
        Ok(())
    });
    assert!(first.has_turn() && !second.has_turn());
}

#[test]
fn a_request_that_goes_away_passes_its_turn_on() {
    let space = default_keyspace();
    let mut clients = [(); 3].map(|()| Client::new(&space, Caller::Pool));
    Client::new(&space, Caller::Pool).attempt(|holder| {
        holder.lock(keys(&["hot"]), Undoable::No)?;
        assert!(clients.iter_mut().all(|client| !client.locks(&["hot"])));
        clients[1].contender = None;
        Ok(())
    });
    assert!(clients[0].has_turn() && !clients[2].has_turn());
    clients[0].contender = None;
    assert!(clients[2].has_turn());
}

#[test]
fn a_request_that_keeps_losing_reserves_its_keys_and_gets_them() {
    let space = default_keyspace();
    let mut client = Client::new(&space, Caller::Worker(0));
    relay(&space, |round| {
        assert!(round == 0 || client.has_turn());
        let is_answered = client.locks(&["a", "b", "idle"]);
        let is_reserved = as_worker(&space, 1, |other| exists(other, "idle").is_err());
        assert_eq!(is_reserved, round == POLITE_LOSSES);
        is_answered
    });
}

#[test]
fn the_servers_own_threads_do_not_wait_for_a_reservation() {
    let space = default_keyspace();
    let mut client = Client::new(&space, Caller::Worker(0));
    relay(&space, |round| !client.locks(&["a", "b"]) && round == POLITE_LOSSES);
    assert!(as_worker(&space, 1, |other| exists(other, "a").is_err()));
    space.roll_back(|_| ());
    assert!(client.locks(&["a", "b"]));
}

#[test]
fn a_scan_and_a_count_of_keys_get_past_slow_transactions_and_hold_up_nobody() {
    type Count = fn(&mut Access) -> Result<u64, Busy>;
    let counts: [Count; 2] =
        [|access| access.key_count(), |access| Ok(access.count(&[Interval::everything()])? as u64)];
    for count in counts {
        let space = default_keyspace();
        as_worker(&space, 0, |access| ["a", "b"].map(|key| set(access, key, b"", None)));
        let mut client = Client::new(&space, Caller::Worker(0));
        relay(&space, |_| {
            let counted = client.attempt(count);
            as_worker(&space, 1, |other| set(other, "other", b"", None));
            counted.inspect(|&keys| assert_eq!(keys, 3)).is_some()
        });
    }
}

#[test]
fn a_parked_scan_does_not_show_data_that_has_been_replaced_since() {
    let space = default_keyspace();
    let mut client = Client::new(&space, Caller::Worker(0));
    let count = |access: &mut Access| access.count(&[Interval::everything()]);
    relay(&space, |round| client.attempt(count).is_none() && round == 1);
    assert_eq!(space.locks.registry.view().scans.len(), 1);
    space.replace(|_| ());
    assert_eq!(client.attempt(count), Some(0));
}

#[test]
fn transactions_on_keys_leave_the_registry_alone() {
    let (space, names) = (default_keyspace(), ["a", "b"].map(encode));
    space.locks.switch_stripes_on();
    let view = space.locks.registry.view();
    as_worker(&space, 0, |access| {
        let probes = names.each_ref().map(|key| Probe::new(key));
        access.watch(&mut None, &probes).unwrap();
        access.lock(keys(&["a"]), Undoable::Yes).unwrap();
        access.extend_lock(&keys(&["b"])).unwrap();
        set(access, "b", b"", None);
        access.commit();
        for (written, stands) in [(None, true), (Some("b"), false)] {
            let witness = access.start_optimistic(&probes).unwrap();
            written.inspect(|key| as_worker(&space, 1, |other| set(other, key, b"", None)));
            assert_eq!(access.finish_optimistic(witness), stands);
        }
    });
    assert!(space.locks.registry.is_unchanged(&view));
}

fn balance(record: Option<Record>) -> i64 {
    i64::from_le_bytes(record.unwrap().value.to_bytes()[..].try_into().unwrap())
}

fn add(access: &mut Access, account: usize, amount: i64) -> Result<(), Busy> {
    let key = encode(account);
    let edit = |old: Option<Record>| Edit::set(&key, &(balance(old) + amount).to_le_bytes(), None);
    access.update(&Probe::new(&key), edit).map(drop)
}

/// Moves 1 between two accounts, which it locks as it goes: by name, or as ranges.
fn transfer(access: &mut Access, accounts: [usize; 2], as_ranges: bool) -> Result<(), Busy> {
    let first = access.wanted().cloned();
    access.lock(first.unwrap_or_default(), Undoable::Yes)?;
    let outcome = accounts.into_iter().zip([-1, 1]).try_for_each(|(account, amount)| {
        let (start, end) = (encode(account), encode(account + 1));
        access.extend_lock(&match as_ranges {
            true => LockSet::of_intervals(0, &[Interval { start, end }]),
            false => LockSet::of_keys(0, [&start[..]]),
        })?;
        thread::yield_now();
        add(access, account, amount)
    });
    if outcome.is_ok() {
        access.commit()
    } else {
        access.abort()
    }
    outcome
}

/// The same without a lock, if it can.
fn transfer_latched(access: &mut Access, accounts: [usize; 2]) -> Result<(), Busy> {
    let names = accounts.map(encode);
    if access.try_latch(names.iter().map(|key| (0, &key[..])), Undoable::No) {
        add(access, accounts[0], -1)?;
        thread::yield_now();
        add(access, accounts[1], 1)?;
        access.commit();
    }
    Ok(())
}

#[test]
fn a_range_read_does_not_stand_if_it_has_overlapped_a_latched_transaction() {
    let (space, names) = (default_keyspace(), ["a", "b"].map(encode));
    space.locks.switch_stripes_on();
    as_worker(&space, 0, |writer| {
        as_worker(&space, 1, |reader| {
            let before = reader.start_reading_all().unwrap();
            assert!(writer.try_latch(names.iter().map(|key| (0, &key[..])), Undoable::No));
            assert!(space.locks.activity().is_none());
            writer.commit();
            assert!(!reader.finish_reading_all(before, true));
        });
    });
}

#[test]
fn transfers_that_meet_in_every_way_keep_their_total() {
    const ACCOUNTS: usize = 4;
    let (space, names) = (default_keyspace(), Vec::from_iter((0..ACCOUNTS).map(encode)));
    as_worker(&space, 0, |access| (0..ACCOUNTS).for_each(|key| set(access, key, &[0; 8], None)));
    let by_scan = |access: &mut Access| {
        access.read_range(&[Interval::everything()], Direction::Forward, |walk| {
            let mut total = 0;
            walk.for_each(|record| {
                total += balance(Some(record));
                Continue(())
            })?;
            Ok(total)
        })
    };
    let by_name = |access: &mut Access| {
        let probes = Vec::from_iter(names.iter().map(|key| Probe::new(key)));
        let Some(witness) = access.start_optimistic(&probes) else { return Ok(0) };
        let total: Result<i64, Busy> = probes.iter().map(|key| access.get(key, balance)).sum();
        if access.finish_optimistic(witness) { total } else { Ok(0) }
    };
    let callers = [0, 1, 2].map(Caller::Worker).into_iter().chain([Caller::Pool, Caller::Blocking]);
    thread::scope(|scope| {
        for (seed, caller) in (0..).zip(callers) {
            let (mut client, mut random) =
                (Client::new(&space, caller), SmallRng::seed_from_u64(seed));
            scope.spawn(move || {
                for _ in 0..600 {
                    let accounts = [(); 2].map(|()| random.random_range(0..ACCOUNTS));
                    match random.random_range(0..12) {
                        0 => assert_eq!(client.insist(by_scan), 0),
                        1 => assert_eq!(client.insist(by_name), 0),
                        2 => client.insist(|access| add(access, accounts[0], 0)),
                        3 => client.space.locks.rest_stripes(),
                        8.. => client.insist(|access| transfer_latched(access, accounts)),
                        kind => client.insist(|access| transfer(access, accounts, kind == 4)),
                    }
                }
            });
        }
    });
    assert_eq!(as_worker(&space, 0, by_scan).unwrap(), 0);
    assert!(space.locks.activity().is_some(), "a lock has stayed in the table");
}
