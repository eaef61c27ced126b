//! The members as Sentinel's master, replicas and sentinels.

use crate::cluster::{MemberView, View};
use crate::config::Address;

/// A server or a sentinel that clients can be sent to.
#[derive(Clone, Copy)]
pub struct Instance<'a> {
    pub member: &'a MemberView,
    pub host: &'a str,
    pub port: u16,
    pub is_up: bool,
}

impl Instance<'_> {
    pub fn address(&self) -> Address {
        Address { host: self.host.to_owned(), port: self.port }
    }
}

/// The leader, unless it has stopped answering and so is about to be replaced.
pub fn master(view: &View) -> Option<Instance<'_>> {
    server(view, view.leader()?.0).filter(|leader| leader.is_up)
}

/// The voters. Learners are left out, since a read would wait for one to catch up.
pub fn servers(view: &View) -> impl Iterator<Item = Instance<'_>> {
    voters(view).filter_map(|member| server(view, member))
}

pub fn replicas(view: &View) -> impl Iterator<Item = Instance<'_>> {
    servers(view).filter(|server| Some(server.member.id) != view.leader)
}

pub fn other_sentinels(view: &View) -> impl Iterator<Item = Instance<'_>> {
    let others = view.members.iter().filter(|member| member.id != view.me);
    others.filter_map(|other| Some(Instance { port: other.sentinel_port?, ..server(view, other)? }))
}

pub fn majority(view: &View) -> usize {
    voters(view).count() / 2 + 1
}

pub fn voters_in_touch(view: &View) -> usize {
    voters(view).filter(|member| is_up(view, member)).count()
}

/// A member's id in the form of Redis's, which is 40 hexadecimal digits.
pub fn run_id(id: u64) -> String {
    format!("{id:040x}")
}

fn voters(view: &View) -> impl Iterator<Item = &MemberView> {
    view.members.iter().filter(|member| member.is_voter)
}

fn server<'a>(view: &View, member: &'a MemberView) -> Option<Instance<'a>> {
    let Address { host, port } = member.client.as_ref()?;
    Some(Instance { member, host, port: *port, is_up: is_up(view, member) })
}

fn is_up(view: &View, member: &MemberView) -> bool {
    member.is_reachable || member.id == view.me
}
