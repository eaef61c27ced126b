//! Sentinel's events, found by comparing each view with the one before.

use std::collections::{BTreeMap, BTreeSet};

use super::roles;
use crate::cluster::View;
use crate::config::Address;

#[derive(Clone, Debug)]
pub struct Event {
    pub channel: &'static str,
    pub text: String,
}

/// Remembers what subscribers have been told.
#[derive(Default)]
pub struct Observer {
    /// The latest leader. It stays the master until there is another.
    master: Option<(u64, Address)>,
    /// Each server's address, and whether it is up.
    servers: BTreeMap<u64, (Address, bool)>,
    sentinels: BTreeSet<u64>,
}

impl Observer {
    pub fn look(&mut self, name: &str, view: &View) -> Vec<Event> {
        let leader = roles::master(view).map(|leader| (leader.member.id, leader.address()));
        let has_leader = leader.is_some();
        // Every event names a master, so there are none before the first.
        let Some((master_id, master)) = leader.or_else(|| self.master.clone()) else {
            return Vec::new();
        };
        let mut events = Vec::new();
        let mut publish = |channel, text| events.push(Event { channel, text });
        let at_master = format!("{name} {}", words(&master));
        let describe = |id: u64, address: &Address| match id == master_id {
            true => format!("master {at_master}"),
            false => format!("slave {address} {} @ {at_master}", words(address)),
        };

        let before = self.master.replace((master_id, master.clone()));
        let replaced = before.filter(|(_, old)| *old != master);
        if let Some((_, old)) = &replaced {
            publish("+switch-master", format!("{name} {} {}", words(old), words(&master)));
        }

        let mut known = std::mem::take(&mut self.servers);
        for server in roles::servers(view) {
            let (id, address) = (server.member.id, server.address());
            let was_up = known.remove(&id).filter(|(old, _)| *old == address).map(|(_, up)| up);
            // Redis too names each replica anew. node-redis needs it: it misses `+switch-master`.
            if id != master_id && (was_up.is_none() || replaced.is_some()) {
                publish("+slave", describe(id, &address));
            }
            // A leader that has lost its majority is of no use, even if it answers.
            let is_up = if id == master_id { has_leader } else { server.is_up };
            if is_up != was_up.unwrap_or(true) {
                publish(if is_up { "-sdown" } else { "+sdown" }, describe(id, &address));
            }
            self.servers.insert(id, (address, is_up));
        }
        // Sentinel has no event for a removal, and this one makes clients look again.
        for (id, (address, _)) in known.into_iter().filter(|(_, (_, was_up))| *was_up) {
            publish("+sdown", describe(id, &address));
        }

        let known = std::mem::take(&mut self.sentinels);
        for sentinel in roles::other_sentinels(view) {
            let id = sentinel.member.id;
            if !known.contains(&id) {
                let (run_id, at) = (roles::run_id(id), words(&sentinel.address()));
                publish("+sentinel", format!("sentinel {run_id} {at} @ {at_master}"));
            }
            self.sentinels.insert(id);
        }
        events
    }
}

fn words(Address { host, port }: &Address) -> String {
    format!("{host} {port}")
}
