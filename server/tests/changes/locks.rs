//! A blocked `POP` whose range a script has locked. The scripts run until they are killed.

use skipkv_testkit::eventually;

use super::serve;

const POP: &str = "POP [job: (job~ BLOCK 0";

#[test]
fn a_kill_and_a_time_out_do_not_wait_for_the_lock() {
    let (_server, mut db) = serve(&["--script-timeout", "600"]);
    let mut killed = db.waiter(&format!("CLIENT ID;{POP}"));
    let mut timed = db.waiter("POP [job: (job~ BLOCK 1000");
    let _script = db.hold("job:held");
    db.run("SET job:1 x");
    assert_eq!(timed.next_reply(), "[]");
    db.check(&format!("CLIENT KILL ID {} => :1", killed.read().unwrap().integer()));
    assert_eq!(killed.read_to_end(), "");
    db.check("SCRIPT KILL => OK\n RANGE - + => [job:1]");
}

#[test]
fn a_newcomer_leaves_the_job_to_a_waiter_whom_a_lock_holds_up() {
    for is_locked_first in [false, true] {
        let (_server, mut db) = serve(&["--script-timeout", "600"]);
        let script = is_locked_first.then(|| db.hold("job:held"));
        let mut waiter = db.waiter(POP);
        let _script = script.unwrap_or_else(|| db.hold("job:held"));
        db.check("SET job:1 x => OK\n POP job:1 job:1 BLOCK 20 => []\n SCRIPT KILL => OK");
        assert_eq!(waiter.next_reply(), "[job:1]");
    }
}

/// After a few waits for locks, it reserves its range.
#[test]
fn a_client_that_goes_while_it_waits_for_locks_takes_nothing() {
    for (scripts, is_killed) in [(1, false), (1, true), (4, false), (4, true)] {
        let (_server, mut db) = serve(&["--script-timeout", "600"]);
        db.run("SET job:1 x");
        let mut holding: Vec<_> = (0..scripts).map(|n| db.hold(&format!("job:held{n}"))).collect();
        let mut waiter = db.waiter(&format!("CLIENT ID;{POP}"));
        let id = waiter.read().unwrap().integer();
        let last = holding.pop().unwrap();
        for (script, _) in &holding {
            let before = db.running_scripts();
            db.run(&format!("CLIENT KILL ID {script}"));
            eventually(|| db.running_scripts() < before);
        }
        if is_killed {
            db.run(&format!("CLIENT KILL ID {id}"));
        } else {
            waiter.socket().shutdown(std::net::Shutdown::Write).unwrap();
        }
        db.run(&format!("CLIENT KILL ID {}", last.0));
        assert!(!waiter.read_to_end().contains("job:1"));
        db.check("RANGE - + => [job:1]");
    }
}
