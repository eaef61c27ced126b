//! A leader's keyspace and a follower's: digests, and the horizon.

use super::*;
use crate::commit::record::Position;
use crate::disk::raft::apply_batch;

fn leader(backend: &'static Backend) -> Keyspace {
    let space = keyspace(backend);
    space.set_journal(space.pipeline.clone());
    space.pipeline.attach_sink(0);
    space
}

/// Commits all that the leader has, and gives the last digest that the follower has begun.
fn replicate(leader: &Keyspace, follower: &Keyspace) -> Option<DigestScan> {
    let mut digest = None;
    while let Some(batch) = leader.pipeline.next_batch() {
        let mut position = Position { history: None, revision: batch.after };
        let chunks = vec![batch.records.to_vec().into()];
        digest = apply_batch(follower, &mut position, chunks, || ()).unwrap().or(digest);
        leader.pipeline.report_durable(batch.last);
    }
    digest
}

fn as_follower<T>(space: &Keyspace, caller: Caller, work: impl FnOnce(&mut Access) -> T) -> T {
    let mut scratch = Scratch::default();
    let mut access = Access::new(space, 0, caller, &mut scratch);
    access.act_as_replica();
    work(&mut access)
}

#[test]
fn a_digest_shows_one_revision_beside_writers_and_is_the_same_on_every_backend() {
    let mut hashes = Vec::new();
    for backend in BACKENDS {
        let (leader, follower) = (leader(backend), default_keyspace());
        // The two make their databases in different orders.
        follower.databases.get(1);
        let mut random = SmallRng::seed_from_u64(1);
        let mut write = |count| {
            as_worker(&leader, 0, |access| {
                for db in [0, 1] {
                    access.select(db);
                    (0..count).for_each(|_| edit_at_random(access, &mut random));
                }
            });
        };
        write(300);
        let ordered = leader.order_digest();
        write(50);
        let applied = replicate(&leader, &follower).unwrap();
        assert_eq!(ordered.revision, applied.revision);
        for (scan, space) in [(ordered, &leader), (applied, &follower)] {
            let goes_on = |_| {
                write(10);
                replicate(&leader, &follower).is_none()
            };
            hashes.push(scan.finish(space, goes_on).unwrap());
        }
    }
    hashes.dedup();
    assert_eq!(hashes.len(), 1);
}

#[test]
fn a_digest_covers_databases_keys_values_and_expiry_times() {
    type Keys<'a> = &'a [(Db, &'a str, &'a [u8], Option<u64>)];
    let digest = |keys: Keys| {
        let space = default_keyspace();
        for &(db, key, value, expires) in keys {
            as_worker(&space, 0, |access| {
                access.select(db);
                set(access, key, value, expires);
            });
        }
        space.begin_digest(0).finish(&space, |_| true).unwrap()
    };
    let (long, other_long) = ([0; 20_000], [&[0; 19_999][..], &[1]].concat());
    let all: [Keys; 10] = [
        &[],
        &[(0, "", b"", None)],
        &[(0, "a", b"bc", None)],
        &[(1, "a", b"bc", None)],
        &[(0, "ab", b"c", None)],
        &[(0, "a", b"bd", None)],
        &[(0, "a", b"bc", Some(1))],
        &[(0, "a", b"bc", Some(2))],
        &[(0, "a", &long, None)],
        &[(0, "a", &other_long, None)],
    ];
    let hashes = std::collections::BTreeSet::from_iter(all.map(digest));
    assert_eq!(hashes.len(), all.len());
    // Members of different releases must agree, so the bytes that are hashed cannot change.
    assert_eq!(digest(all[6]), xxhash_rust::xxh3::xxh3_128(b"\x01\x00\x01a\x01\x02bc"));
}

#[test]
fn a_follower_hides_the_keys_before_the_horizon_and_removes_none() {
    for backend in BACKENDS {
        let (leader, follower, now) = (leader(backend), keyspace(backend), unix_millis());
        as_worker(&leader, 0, |access| {
            (0..100).for_each(|key| set(access, key, b"", Some(now - 1)));
            set(access, "lease", b"", Some(now + HOUR));
            set(access, "lasting", b"", None);
        });
        let check = |keys: usize| {
            replicate(&leader, &follower);
            for caller in [Caller::Worker(0), Caller::Pool] {
                as_follower(&follower, caller, |access| {
                    for is_locked in [false, true] {
                        if is_locked {
                            lock_all(access, Undoable::No);
                        }
                        assert_eq!(exists(access, 99).unwrap(), keys > 2);
                        assert!(exists(access, "lease").unwrap());
                        assert_eq!(access.count(&[Interval::everything()]).unwrap(), keys);
                        assert_eq!(access.key_count().unwrap(), keys as u64, "{}", backend.name);
                    }
                    access.commit();
                });
            }
            assert_eq!((follower.totals().keys, follower.expired()), (102, 0));
        };
        follower.skew_clock(2 * HOUR as i64);
        check(102);
        assert!(leader.next_horizon().try_record(&leader));
        check(2);
    }
}

#[test]
fn no_revision_after_a_horizon_extends_a_key_before_it() {
    let (leader, now) = (leader(&BACKENDS[BACKENDS.len() - 1]), unix_millis());
    let set_time = |time: u64| leader.clock.set_origin(time as i64 * 1000 - monotonic_micros());
    let extend = |access: &mut Access, key| {
        let edit = |_: Option<Record>| Edit::Expire(Some(now + 9 * HOUR));
        access.update(&Probe::new(&encode(key)), edit).unwrap()
    };
    set_time(now);
    as_worker(&leader, 0, |plain| {
        (0..3).for_each(|key| set(plain, key, b"", Some(now + HOUR)));
        as_worker(&leader, 1, |script| {
            script.lock(LockSet::of_keys(0, [&encode(0)[..]]), Undoable::Yes).unwrap();
            assert!(exists(script, 0).unwrap() && exists(plain, 1).unwrap());
            set_time(now + 2 * HOUR);
            let mut horizon = leader.next_horizon();
            assert!(!horizon.try_record(&leader), "the script may yet extend its key");
            assert!(extend(script, 0));
            script.commit();
            assert!(horizon.try_record(&leader));
        });
        assert!(!extend(plain, 1), "a batch of requests reads the clock again");
    });
    set_time(now);
    assert!(!as_worker(&leader, 0, |access| extend(access, 2)), "the clock stays past the horizon");
    leader.withdraw_horizon();
    assert!(leader.clock.read() < now + HOUR);
}

#[test]
fn rules_are_replicated_and_undone_with_their_revisions() {
    let (leader, follower) = (leader(&BACKENDS[0]), default_keyspace());
    let committed = RemovalRules {
        horizon: 5,
        from_flags: Some(Budget::UNLIMITED),
        limit: Some(0),
        evict: Some(Evict::Expiring),
    };
    leader.change_rules(|rules| *rules = committed);
    replicate(&leader, &follower);
    assert_eq!(follower.rules(), committed);
    let revision = leader.pipeline.last_revision();
    for horizon in [6, 7] {
        leader.change_rules(|rules| rules.horizon = horizon);
    }
    assert_eq!(leader.rules_at(revision + 1).horizon, 6);
    leader.undo_rules_after(revision);
    assert_eq!((leader.rules(), leader.clock.horizon()), (committed, 5));
}
