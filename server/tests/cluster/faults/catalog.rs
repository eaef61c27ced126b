//! The faults. Each starts on a healthy cluster, and what it leaves broken is mended after it.

use skipkv_testkit::cluster::Id;

use super::stage::Stage;
use super::{accidents, conditions, outages};

/// A name, and a function that is given the leader.
pub type Fault = (&'static str, fn(&mut Stage, Id));

pub const FAULTS: &[Fault] = &[
    ("kill-leader", outages::kill_leader),
    ("kill-all", outages::kill_all),
    ("stop-cleanly", outages::stop_cleanly),
    ("freeze-leader", outages::freeze_leader),
    ("freeze-idle-leader", outages::freeze_idle_leader),
    ("cut-off-leader", outages::cut_off_leader),
    ("cut-off-idle-leader", outages::cut_off_idle_leader),
    ("cut-off-and-restart-the-rest", outages::cut_off_and_restart_the_rest),
    ("lose-followers", outages::lose_followers),
    ("cut-one-way", outages::cut_one_way),
    ("re-elect", outages::re_elect),
    ("reinstate", outages::reinstate),
    ("reinstate-with-no-writes-between", outages::reinstate_with_no_writes_between),
    ("hand-over-and-back", outages::hand_over_and_back),
    ("save", outages::save),
    ("leave-behind", outages::leave_behind),
    ("replace", outages::replace),
    ("storm", outages::storm),
    ("distance", conditions::distance),
    ("drop-large-packets", conditions::drop_large_packets),
    ("slow-syncs", conditions::slow_syncs),
    ("hold-syncs", conditions::hold_syncs),
    ("fail-syncs", conditions::fail_syncs),
    ("step-clock", conditions::step_clock),
    ("put-back-older-copy", accidents::put_back_older_copy),
    ("wipe", accidents::wipe),
    ("wipe-majority", accidents::wipe_majority),
    ("delete-files", accidents::delete_files),
];
