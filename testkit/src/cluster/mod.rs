//! Real members behind a proxy: starting, stopping and adding them.
//!
//! A test that fails prints what was done to the cluster, and the ends of the members' logs. With
//! `CLUSTER_KEEP` set, it also leaves their directories and whole logs behind.

mod accidents;
#[path = "../../../loadgen/src/compare/cluster/delay_line.rs"]
mod delay_line;
mod founding;
mod load;
mod member;
mod preload;
mod proxy;
mod queries;
mod router;

use std::collections::{BTreeMap, VecDeque};
use std::ops::{Index, IndexMut};
use std::thread;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;
use rustix::process::Signal;
use tempfile::TempDir;

pub use self::accidents::DirectoryCopy;
pub use self::load::Load;
use self::member::Launch;
pub use self::member::Member;
pub use self::preload::Syncs;
pub use self::proxy::{LARGE_PACKET, Link, MAGIC, Proxy};
pub use self::queries::{Data, MemberList, has_code};
pub use self::router::{Addresses, Router};

pub type Id = u64;

/// What the members of [`Cluster::embedded_with_password`] demand.
pub const PASSWORD: &str = "sesame";

/// How many of the latest events, and of each log's lines, a failure prints.
const TAIL: usize = 40;

pub struct Cluster {
    /// Those that the cluster should count, whether they run or not.
    pub voters: Vec<Id>,
    pub proxy: Proxy,
    pub addresses: Addresses,
    /// What the test's own connections give to `AUTH`.
    pub password: Option<&'static str>,
    members: BTreeMap<Id, Member>,
    launch: Launch,
    last_id: Id,
    events: Mutex<VecDeque<String>>,
    folder: TempDir,
}

impl Cluster {
    /// Members 1 to `size`, running and with a leader.
    pub fn start(size: Id, flags: &[&str]) -> Cluster {
        Cluster::plan(size, flags).started()
    }

    /// Three members inside this process, running and with a leader. It is for the tests of other
    /// packages, for which cargo builds no `skipkv-server`. They have no logs and take no signals.
    pub fn embedded() -> Cluster {
        Cluster::plan_with(Launch::Embedded, 3, &[]).started()
    }

    /// As [`Self::embedded`], with members that demand [`PASSWORD`].
    pub fn embedded_with_password() -> Cluster {
        let mut cluster = Cluster::plan_with(Launch::Embedded, 3, &[]);
        let file = cluster.folder.path().join("password");
        std::fs::write(&file, PASSWORD).unwrap();
        for member in cluster.members.values_mut() {
            member.flags.push(format!("--password-file={}", file.display()));
        }
        cluster.password = Some(PASSWORD);
        cluster.started()
    }

    fn started(mut self) -> Cluster {
        self.revive();
        self.settle();
        self
    }

    /// Members 1 to `size`, not yet started.
    pub fn plan(size: Id, flags: &[&str]) -> Cluster {
        Cluster::plan_with(Launch::Process, size, flags)
    }

    fn plan_with(launch: Launch, size: Id, flags: &[&str]) -> Cluster {
        let mut cluster = Cluster {
            voters: Vec::new(),
            proxy: Proxy::default(),
            addresses: Addresses::default(),
            password: None,
            members: BTreeMap::new(),
            launch,
            last_id: 0,
            events: Mutex::default(),
            folder: TempDir::new().unwrap(),
        };
        let ids: Vec<_> = (0..size).map(|_| cluster.new_member()).collect();
        for &id in &ids {
            cluster.configure(id, &ids, flags);
        }
        cluster.voters = ids;
        cluster
    }

    fn new_member(&mut self) -> Id {
        self.last_id += 1;
        let member = Member::new(self.last_id, self.launch, self.folder.path(), &self.proxy);
        self.addresses.lock().insert(member.id, member.addr());
        self.members.insert(member.id, member);
        self.last_id
    }

    /// Sets a member's flags for its next start, with `listed` in `--cluster`.
    pub fn configure(&mut self, id: Id, listed: &[Id], flags: &[&str]) {
        let entries = listed.iter().map(|&id| format!("{id}={}", self[id].raft_addr()));
        let list = Vec::from_iter(entries).join(",");
        self[id].flags =
            ["--cluster", &list].iter().chain(flags).map(|&flag| flag.into()).collect();
    }

    /// Starts a new member that waits to be added.
    pub fn joiner(&mut self, flags: &[&str]) -> Id {
        let id = self.new_member();
        self.configure(id, &[id], &[&["--join"], flags].concat());
        self.run(&[id]);
        id
    }

    pub fn add_request(&self, id: Id) -> String {
        format!("MEMBER ADD {id} {}", self[id].raft_addr())
    }

    pub fn add(&mut self, id: Id) {
        self.note(format!("add {id}"));
        self.insist(&self.add_request(id), || false);
        self.voters.push(id);
    }

    /// The member goes on running.
    pub fn remove(&mut self, id: Id) {
        self.note(format!("remove {id}"));
        self.voters.retain(|&voter| voter != id);
        let is_gone = || {
            let list = self.find_leader(&[]).and_then(|leader| self.member_list(leader));
            list.is_some_and(|list| !list.contains_key(&id))
        };
        self.insist(&format!("MEMBER REMOVE {id}"), is_gone);
    }

    pub fn hand_over(&self, id: Id) {
        self.note(format!("hand over to {id}"));
        self.insist(&format!("MEMBER LEAD {id}"), || self.leads(id));
    }

    /// Kills the members that are not voters, and frees their ports and directories.
    pub fn discard_outsiders(&mut self) {
        for (id, mut member) in self.members.extract_if(.., |id, _| !self.voters.contains(id)) {
            self.addresses.lock().remove(&id);
            member.kill();
            assert_no_panic(&member);
            std::fs::remove_dir_all(&member.data).unwrap();
        }
    }

    /// Starts members, and waits until they listen.
    pub fn run(&mut self, ids: &[Id]) {
        self.note(format!("start {ids:?}"));
        ids.iter().for_each(|&id| self[id].spawn());
        ids.iter().for_each(|&id| self[id].await_listening());
    }

    pub fn kill(&mut self, ids: &[Id]) {
        self.note(format!("kill {ids:?}"));
        ids.iter().for_each(|&id| self[id].assert_alive());
        ids.iter().for_each(|&id| self[id].signal(Signal::KILL));
        ids.iter().for_each(|&id| self[id].kill());
    }

    pub fn stop(&mut self, id: Id) {
        self.note(format!("stop {id}"));
        self[id].stop();
    }

    /// Returns once the leader has closed its connections.
    pub fn stop_leader(&mut self) {
        self.stop(self.leader());
    }

    pub fn freeze(&mut self, id: Id) {
        self.note(format!("freeze {id}"));
        self[id].signal(Signal::STOP);
    }

    pub fn thaw(&mut self, id: Id) {
        self.note(format!("thaw {id}"));
        self[id].signal(Signal::CONT);
    }

    /// Sets the links between these members and the other voters, both ways.
    pub fn cut_off(&self, ids: &[Id], link: Link) {
        self.note(format!("cut off {ids:?}: {link:?}"));
        self.proxy.part(ids, &self.others(ids), link);
    }

    /// Has the links from this member to the other voters drop large packets.
    pub fn drop_large_packets_from(&self, id: Id) {
        self.note(format!("drop large packets from {id}"));
        for other in self.others(&[id]) {
            self.proxy.set(id, other, Link::DropsLarge);
        }
    }

    /// Puts a distance between all members. [`Self::revive`] leaves it.
    pub fn delay_links(&self, round_trip: Duration) {
        self.note(format!("a round trip takes {round_trip:?}"));
        self.proxy.set_round_trip(round_trip);
    }

    /// Mends the network, and thaws or starts every voter that needs it.
    pub fn revive(&mut self) {
        self.note("mend the network".into());
        self.proxy.mend();
        let (running, down): (Vec<_>, Vec<_>) =
            self.voters.iter().partition(|&&id| self[id].is_running());
        for id in running {
            self[id].assert_alive();
            if !self[id].is_awake() {
                self.thaw(id);
            }
        }
        if !down.is_empty() {
            self.prepare_lone_founder();
            self.run(&down);
        }
    }

    pub fn others(&self, ids: &[Id]) -> Vec<Id> {
        self.voters.iter().copied().filter(|id| !ids.contains(id)).collect()
    }

    /// Keeps an event for a failure's report, with the time of day as the logs have it.
    pub fn note(&self, event: String) {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap();
        let (seconds, millis) = (now.as_secs(), now.subsec_millis());
        let (hour, minute, second) = (seconds / 3600 % 24, seconds / 60 % 60, seconds % 60);
        let mut events = self.events.lock();
        events.push_back(format!("{hour:02}:{minute:02}:{second:02}.{millis:03} {event}"));
        if events.len() > TAIL {
            events.pop_front();
        }
    }

    fn report(&mut self) {
        println!("---- the latest events");
        self.events.lock().iter().for_each(|event| println!("{event}"));
        for (id, member) in &self.members {
            println!("---- the end of member {id}'s log");
            let log = member.whole_log();
            let lines: Vec<_> = log.lines().collect();
            lines[lines.len().saturating_sub(TAIL)..]
                .iter()
                .for_each(|line| println!("{line:.300}"));
        }
        if std::env::var_os("CLUSTER_KEEP").is_some() {
            self.folder.disable_cleanup(true);
            println!("---- the directories and logs are in {}", self.folder.path().display());
        }
    }
}

/// A panic on one of a server's threads need not end its process.
fn assert_no_panic(member: &Member) {
    let log = member.whole_log();
    if let Some(at) = log.find("panicked") {
        panic!("member {} {:.1000}", member.id, &log[at..]);
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.members.values_mut().for_each(Member::kill);
        // Frees the proxy's threads that wait on a stalled link.
        self.proxy.mend();
        if thread::panicking() {
            self.report();
        } else {
            self.members.values().for_each(assert_no_panic);
        }
    }
}

impl Index<Id> for Cluster {
    type Output = Member;

    fn index(&self, id: Id) -> &Member {
        &self.members[&id]
    }
}

impl IndexMut<Id> for Cluster {
    fn index_mut(&mut self, id: Id) -> &mut Member {
        self.members.get_mut(&id).unwrap()
    }
}
