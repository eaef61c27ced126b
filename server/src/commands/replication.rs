//! Commands about a cluster's members, and this one's part in it.

use std::sync::Arc;

use skipkv_protocol::parse_integer;

use super::catalog;
use super::prelude::*;
use crate::cluster::{Member, MemberView, View};
use crate::config::Address;

#[rustfmt::skip]
pub const ROWS: &[Command] = &[
    Cluster.command("role", "", FAST | REPEATABLE | NO_SCRIPT | RESENDABLE | FOR_ADMINS, role)
        .help("Describe the server's part in replication, as Redis does",
            "On a leader or a single server: `master`, its last entry, and each follower's host, port and last \
             entry. On a follower: `slave`, the leader's host and port, `connected`, and its last entry; or `?`, 0 \
             and `connect` while there is no leader.",
            "the members"),
    Connection.command("readonly", "", FAST | REPEATABLE | SETTING, |cx, _| allow_stale_reads(cx, true))
        .help("Read this member's own data at once, though it may be behind",
            "`OK`. In a [cluster](cluster.md#guarantees), this connection then reads the member's own data at once, \
             though it may be behind.",
            "1"),
    Connection.command("readwrite", "", FAST | REPEATABLE | SETTING, |cx, _| allow_stale_reads(cx, false))
        .help("Undo READONLY", "`OK`; undoes `READONLY`", "1"),
    catalog::container(Cluster, "member", "See and change the members of a cluster", &[
        Cluster.command("member|list", "", ADMIN, list)
            .help("List each member's id, addresses, role and lag",
                "A map for each member: `id`, `address`, `client`, `sentinel`, `role`, `reachable`, `lag`",
                "the members"),
        Cluster.command("member|found", "", ADMIN | NO_MULTI, found)
            .help("Start a new cluster of the members in --cluster, which have no data",
                "`OK`, once the [new cluster](cluster.md#start-a-cluster) has a leader", "an election"),
        Cluster.command("member|add", "id HOST:PORT", ASKS_LEADER, add)
            .help("Add a member that was started with --join, and reply once it votes",
                "`OK`, once the member has caught up and votes", "sending it all the data"),
        Cluster.command("member|remove", "id", ASKS_LEADER, remove)
            .help("Take a member out of the cluster", "`OK`", "two commits"),
        Cluster.command("member|lead", "id", ASKS_LEADER, lead)
            .help("Hand leadership over to a member",
                "`OK`, once that member has been elected; then the connection closes", "an election"),
        Cluster.command("member|verify", "", ASKS_LEADER | RESENDABLE, verify)
            .help("Check that all members hold the same data",
                "`OK` with the revision, the digest and the members, if all agree. Otherwise a `DIVERGED` or an \
                 `INCOMPLETE` error that names members; see [Verify the data](cluster.md#verify-the-data).",
                "all the keys, on every member; other connections are served meanwhile"),
        catalog::help_row(Cluster, "member|help"),
    ]),
];

const ASKS_LEADER: Flags = ADMIN | NO_MULTI | NEEDS_LEADER;

fn allow_stale_reads(cx: &mut Context, is_allowed: bool) -> Outcome {
    cx.state.reads_stale = is_allowed;
    cx.reply_ok()
}

fn own_index(view: &View) -> u64 {
    view.member(view.me).map_or(0, |own| own.applied)
}

/// The other members that clients can use.
fn replicas(view: &View) -> impl Iterator<Item = (&MemberView, &Address)> {
    let others = view.members.iter().filter(|member| member.id != view.me && member.is_reachable);
    others.filter_map(|member| Some((member, member.client.as_ref()?)))
}

/// A single server is a leader with no followers.
fn view(shared: &Shared) -> View {
    let alone = || View { leader: Some(0), ..View::default() };
    shared.member.as_ref().map_or_else(alone, |member| member.view())
}

/// As `HELLO` gives it.
pub fn role_name(shared: &Shared) -> &'static str {
    if view(shared).leads() { "master" } else { "replica" }
}

/// Entries' indexes stand for Redis's offsets.
fn role(Context { shared, reply, .. }: &mut Context, _: &Request) -> Outcome {
    let view = view(shared);
    if view.leads() {
        reply.array(3);
        reply.bulk(b"master");
        reply.integer(own_index(&view) as i64);
        reply.array(replicas(&view).count());
        for (member, Address { host, port }) in replicas(&view) {
            reply.array(3);
            for text in [host, &port.to_string(), &member.applied.to_string()] {
                reply.bulk(text.as_bytes());
            }
        }
    } else {
        let leader = view.leader().map(|(_, address)| address);
        reply.array(5);
        reply.bulk(b"slave");
        reply.bulk(leader.map_or("?", |leader| &leader.host).as_bytes());
        reply.integer(leader.map_or(0, |leader| leader.port.into()));
        reply.bulk(if leader.is_some() { b"connected" } else { b"connect" });
        reply.integer(own_index(&view) as i64);
    }
    Ok(())
}

/// The section of `INFO`.
pub fn info(shared: &Shared) -> Vec<(String, String)> {
    let (view, mut fields) = (view(shared), Vec::new());
    let mut put = |name: &str, value: &dyn ToString| fields.push((name.into(), value.to_string()));
    if view.leads() {
        put("role", &"master");
        put("connected_slaves", &replicas(&view).count());
        for (place, (member, Address { host, port })) in replicas(&view).enumerate() {
            let offset = member.applied;
            let line = format!("ip={host},port={port},state=online,offset={offset},lag=0");
            put(&format!("slave{place}"), &line);
        }
    } else {
        let leader = view.leader().map(|(_, address)| address);
        put("role", &"slave");
        put("master_host", &leader.map_or("?", |leader| &leader.host));
        put("master_port", &leader.map_or(0, |leader| leader.port));
        put("master_link_status", &if leader.is_some() { "up" } else { "down" });
        put("slave_repl_offset", &own_index(&view));
        put("slave_read_only", &1);
        put("connected_slaves", &0);
    }
    if let Some(member) = &shared.member {
        put("master_repl_offset", &own_index(&view));
        put("member_id", &view.me);
        put("cluster_id", &member.cluster_id().map_or(String::new(), |id| format!("{id:032x}")));
        put("raft_term", &view.term);
        put("raft_leader", &view.leader.unwrap_or(0));
        put("raft_applied", &member.applied());
        put("raft_lag", &view.member(view.me).map_or(0, |own| own.lag));
        put("raft_clock_offset_ms", &shared.keyspace.clock().offset());
    }
    fields
}

fn require_member(shared: &Shared) -> Outcome<&Arc<Member>> {
    let single = "ERR this is a single server; start it with --member-id and --cluster";
    shared.member.as_ref().ok_or_else(|| error(single))
}

fn list(Context { shared, reply, .. }: &mut Context, _: &Request) -> Outcome {
    let view = require_member(shared)?.view();
    reply.array(view.members.len());
    for member in &view.members {
        let role = match member.is_voter {
            _ if view.leader == Some(member.id) => "leader",
            true => "follower",
            false => "learner",
        };
        let sentinel = member.client.clone().zip(member.sentinel_port);
        let sentinel = sentinel.map(|(client, port)| Address { port, ..client });
        reply.map(7);
        reply.bulk(b"id");
        reply.integer(member.id as i64);
        let addresses = [Some(&member.address), member.client.as_ref(), sentinel.as_ref()];
        for (name, address) in ["address", "client", "sentinel"].into_iter().zip(addresses) {
            reply.bulk(name.as_bytes());
            match address {
                Some(address) => reply.bulk(address.to_string().as_bytes()),
                None => reply.null(),
            }
        }
        reply.bulk(b"role");
        reply.bulk(role.as_bytes());
        reply.bulk(b"reachable");
        reply.integer(member.is_reachable.into());
        reply.bulk(b"lag");
        reply.integer(member.lag as i64);
    }
    Ok(())
}

fn member_id(request: &Request) -> Outcome<u64> {
    let id = parse_integer(request.word(2)).and_then(|id| id.try_into().ok());
    id.filter(|&id| id > 0).ok_or_else(|| error("ERR a member's id is a whole number above 0"))
}

fn found(cx: &mut Context, _: &Request) -> Outcome {
    cx.run_task(|cx| Ok(require_member(cx.shared)?.found()))
}

fn add(cx: &mut Context, request: &Request) -> Outcome {
    cx.run_task(|Context { shared, .. }| {
        let (member, id) = (require_member(shared)?, member_id(request)?);
        let address = str::from_utf8(request.word(3)).unwrap_or_default().parse::<Address>();
        let address = address.map_err(|advice| error(format!("ERR {advice}")))?;
        let is_guarded = shared.password.is_some() || shared.config.security.allow_no_password;
        if !is_guarded && !address.is_loopback() {
            return Err(error(format!(
                "ERR {address} is beyond loopback; start the members with a --password-file, or \
                 with --allow-no-password"
            )));
        }
        Ok(member.add(id, address))
    })
}

fn remove(cx: &mut Context, request: &Request) -> Outcome {
    cx.run_task(|cx| Ok(require_member(cx.shared)?.remove(member_id(request)?)))
}

fn lead(cx: &mut Context, request: &Request) -> Outcome {
    cx.run_task(|cx| Ok(require_member(cx.shared)?.choose_leader(member_id(request)?)))
}

fn verify(cx: &mut Context, _: &Request) -> Outcome {
    cx.await_task(|cx| Ok(require_member(cx.shared)?.verify()))?;
    cx.reply.status_text(&require_member(cx.shared)?.last_agreement());
    Ok(())
}
