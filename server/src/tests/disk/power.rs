//! Power cuts before every step that the disk takes, under writes, snapshots and recovery.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;
use rand::SeedableRng;
use rand::rngs::SmallRng;

use super::ledger::{Ledger, Steps, WRITERS, everything, verify};
use super::simulated::{CUTS, Cut, Image, Simulated, State, Step};
use super::{Connection, Error, ONLY_WHEN_ASKED, eventually, read, salvaged, serve, texts};

/// The disk just before a step, and how far the writers were.
struct Moment {
    step: Step,
    state: State,
    /// Acknowledged before a `SAVE` that has been answered.
    saved: Steps,
    promised: Steps,
    sent: Steps,
}

/// Every moment of a server's life, through three snapshots under load.
fn record(fsync: &str) -> Vec<Moment> {
    let (disk, ledger) = (Simulated::default(), Arc::new(Ledger::default()));
    let (moments, saved) =
        (Arc::new(Mutex::new(Vec::new())), Arc::new(Mutex::new(Steps::default())));
    let seen = (ledger.clone(), moments.clone(), saved.clone());
    disk.before_each_step(move |disk, step| {
        let (ledger, moments, saved) = &seen;
        // Time for a reply that was sent too early to arrive.
        thread::sleep(Duration::from_micros(300));
        let (saved, promised) = (*saved.lock(), ledger.promised());
        let (state, sent) = (disk.state(), ledger.sent());
        moments.lock().push(Moment { step, state, saved, promised, sent });
        Ok(())
    });

    let (server, done) = (serve(&disk, fsync, ONLY_WHEN_ASKED).unwrap(), AtomicBool::new(false));
    let repeat = |work: &dyn Fn(&mut Connection) -> Result<(), String>| {
        let mut connection = Connection::to(server.addr());
        for _ in (0..100).take_while(|_| !done.load(SeqCst)) {
            work(&mut connection).unwrap();
        }
    };
    thread::scope(|scope| {
        let (ledger, repeat) = (&*ledger, &repeat);
        for writer in 0..WRITERS {
            scope.spawn(move || repeat(&|server| ledger.write(writer, 1 + writer as u64, server)));
        }
        scope.spawn(|| repeat(&|server| ledger.observe(server)));
        eventually(|| ledger.promised().iter().all(|&steps| steps > 2));
        let mut saver = Connection::to(server.addr());
        for _ in 0..3 {
            let promised = ledger.promised();
            saver.check("SAVE => OK");
            *saved.lock() = promised;
        }
        done.store(true, SeqCst);
    });
    drop(server);

    let mut moments = std::mem::take(&mut *moments.lock());
    // A clean stop leaves nothing to lose.
    let all = ledger.sent();
    moments.push(Moment {
        step: Step::Read,
        state: disk.state(),
        saved: all,
        promised: all,
        sent: all,
    });
    moments
}

#[test]
fn under_always_a_power_cut_loses_nothing_acknowledged_or_shown() {
    let mut random = SmallRng::seed_from_u64(6);
    for (index, Moment { step, state, promised, sent, .. }) in record("always").iter().enumerate() {
        for (cut, image) in state.after_each_cut(&mut random) {
            let context = format!("{cut:?} before step {index}, {step:?}");
            let data = match read(&image) {
                Err(Error::NoData(_)) => Default::default(),
                data => data.expect(&context),
            };
            verify(&texts(data), *promised, *sent, &context);
        }
    }
}

#[test]
fn otherwise_a_power_cut_leaves_a_prefix_and_a_kill_loses_nothing() {
    let mut random = SmallRng::seed_from_u64(6);
    let moments = ["everysec", "never"].into_iter().flat_map(record);
    for (index, Moment { step, state, saved, promised, sent }) in moments.enumerate() {
        let cuts = state.after_each_cut(&mut random).into_iter();
        let cuts = cuts.map(|(cut, image)| (Some(cut), image, saved));
        for (cut, image, least) in cuts.chain([(None, state.image(), promised)]) {
            let context = format!("{cut:?} before step {index}, {step:?}");
            let data = match (read(&image), cut) {
                (Err(Error::NoData(_)), _) => Default::default(),
                (Err(Error::Damaged { .. }), Some(Cut::Holes)) => salvaged(&image),
                (data, _) => data.expect(&context),
            };
            verify(&texts(data), least, sent, &context);
        }
    }
}

#[test]
fn a_start_from_any_moment_makes_what_it_shows_safe_and_goes_on() {
    let mut random = SmallRng::seed_from_u64(6);
    let moments = record("always");
    // The steps of snapshots, and a few of the log's.
    let chosen = moments.iter().enumerate().filter(|(index, moment)| {
        !matches!(moment.step, Step::Write | Step::Sync) || index % 5 == 0
    });
    for (index, Moment { state, promised, sent, .. }) in chosen {
        let after_cut = Simulated::holding(&state.after_power_cut(CUTS[index % 4], &mut random));
        for disk in [after_cut, Simulated::in_state(state.clone())] {
            let context = format!("started before step {index}");
            let states = Arc::new(Mutex::new(Vec::new()));
            let recorded = states.clone();
            disk.before_each_step(move |disk, step| {
                recorded.lock().extend((step != Step::Read).then(|| disk.state()));
                Ok(())
            });
            let server = serve(&disk, "always", ONLY_WHEN_ASKED).expect(&context);
            let mut cut = |state: &State| state.after_power_cut(Cut::Dropped, &mut random);
            let data_in = |image: &Image| match read(image) {
                Err(Error::NoData(_)) => Default::default(),
                data => texts(data.expect(&context)),
            };
            let mut images = Vec::from_iter(states.lock().iter().map(&mut cut));
            images.dedup();
            for image in &images {
                verify(&data_in(image), *promised, *sent, &context);
            }
            let mut connection = Connection::to(server.addr());
            let shown = verify(&everything(&mut connection), *promised, *sent, &context);
            verify(&data_in(&cut(&disk.state())), shown, shown, &context);

            let ledger = Ledger::starting_at(shown);
            ledger.write(0, 1, &mut connection).unwrap();
            connection.check("SAVE => OK");
            verify(&data_in(&cut(&disk.state())), ledger.sent(), ledger.sent(), &context);
        }
    }
}

#[test]
fn everysec_syncs_unasked() {
    let disk = Simulated::default();
    let server = serve(&disk, "everysec", ONLY_WHEN_ASKED).unwrap();
    Connection::to(server.addr()).check("SET a 1 => OK");
    let mut random = SmallRng::seed_from_u64(6);
    eventually(|| {
        read(&disk.state().after_power_cut(Cut::Dropped, &mut random)).unwrap().len() == 1
    });
}
