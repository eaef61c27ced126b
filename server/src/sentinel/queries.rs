//! `SENTINEL`, `ROLE` and `INFO`: what this member knows of the cluster, in Sentinel's words.

use std::fmt::Display;

use skipkv_protocol::ReplyWriter;

use super::call::Call;
use super::refusal::{SentinelError, SentinelResult, keyword, refuse, wrong_arity};
use super::roles;
use super::roles::Instance;
use crate::cluster::View;

const HELP: [&str; 8] = [
    "SENTINEL MASTERS - Describe the leader, in a list of one",
    "SENTINEL MASTER name - Describe the leader",
    "SENTINEL GET-MASTER-ADDR-BY-NAME name - Get the leader's host and port",
    "SENTINEL REPLICAS name - Describe the other voters; also SENTINEL SLAVES",
    "SENTINEL SENTINELS name - Describe the other members' Sentinel ports",
    "SENTINEL CKQUORUM name - Check that this member is in touch with a majority",
    "SENTINEL MYID - Get this member's id, as 40 hexadecimal digits",
    "SENTINEL HELP - Show this text",
];

pub fn run(call: &mut Call, subcommand: &str, args: &[&[u8]]) -> SentinelResult {
    let Call { name, view, ref mut reply, .. } = *call;
    let master = || roles::master(view).ok_or(SentinelError::NoLeader);
    match (subcommand, args) {
        ("masters", []) => {
            let master = master()?;
            reply.array(1);
            describe_master(reply, name, view, master);
        }
        ("get-master-addr-by-name", [asked]) if *asked != name.as_bytes() => reply.null_array(),
        ("get-master-addr-by-name", [_]) => {
            let master = master()?;
            reply.array(2);
            reply.bulk(master.host.as_bytes());
            reply.bulk_integer(master.port.into());
        }
        ("master" | "replicas" | "slaves" | "sentinels" | "ckquorum", [asked])
            if *asked != name.as_bytes() =>
        {
            refuse(format!("ERR No such master with that name; the --cluster-name is '{name}'"))?;
        }
        ("master", [_]) => describe_master(reply, name, view, master()?),
        ("replicas" | "slaves", [_]) => {
            let master = master()?;
            reply.array(roles::replicas(view).count());
            roles::replicas(view).for_each(|replica| describe_replica(reply, replica, master));
        }
        ("sentinels", [_]) => {
            reply.array(roles::other_sentinels(view).count());
            for sentinel in roles::other_sentinels(view) {
                describe(reply, &roles::run_id(sentinel.member.id), "sentinel", sentinel, &[]);
            }
        }
        ("ckquorum", [_]) => check_quorum(reply, view)?,
        ("myid", []) => reply.bulk(roles::run_id(view.me).as_bytes()),
        ("help", []) => {
            reply.array(HELP.len());
            for line in HELP {
                reply.status(line);
            }
        }
        ("masters" | "get-master-addr-by-name" | "master" | "replicas" | "slaves", _)
        | ("sentinels" | "ckquorum" | "myid" | "help", _) => {
            wrong_arity(&format!("sentinel|{subcommand}"))?;
        }
        ("failover", _) => refuse("ERR to change the leader, send it MEMBER LEAD on its --port")?,
        _ => refuse(format!("ERR unknown subcommand '{subcommand}'. Try SENTINEL HELP."))?,
    }
    Ok(())
}

fn describe_master(reply: &mut ReplyWriter, name: &str, view: &View, master: Instance) {
    let more: [Field; 5] = [
        ("role-reported", &"master"),
        ("config-epoch", &view.term),
        ("num-slaves", &roles::replicas(view).count()),
        ("num-other-sentinels", &roles::other_sentinels(view).count()),
        ("quorum", &roles::majority(view)),
    ];
    describe(reply, name, "master", master, &more);
}

fn describe_replica(reply: &mut ReplyWriter, replica: Instance, master: Instance) {
    let more: [Field; 6] = [
        ("role-reported", &"slave"),
        ("master-link-status", if replica.is_up { &"ok" } else { &"err" }),
        ("master-host", &master.host),
        ("master-port", &master.port),
        ("slave-priority", &100),
        ("slave-repl-offset", &replica.member.applied),
    ];
    describe(reply, &replica.address().to_string(), "slave", replica, &more);
}

type Field<'a> = (&'static str, &'a dyn Display);

fn describe(reply: &mut ReplyWriter, name: &str, role: &str, instance: Instance, more: &[Field]) {
    let flags = if instance.is_up { role } else { &format!("s_down,{role},disconnected") };
    let common: [Field; 5] = [
        ("name", &name),
        ("ip", &instance.host),
        ("port", &instance.port),
        ("runid", &roles::run_id(instance.member.id)),
        ("flags", &flags),
    ];
    reply.map(common.len() + more.len());
    for (field, value) in common.iter().chain(more) {
        reply.bulk(field.as_bytes());
        reply.bulk(value.to_string().as_bytes());
    }
}

fn check_quorum(reply: &mut ReplyWriter, view: &View) -> SentinelResult {
    let (usable, majority) = (roles::voters_in_touch(view), roles::majority(view));
    if usable < majority {
        return refuse(format!("NOQUORUM {usable} usable Sentinels. A majority is {majority}"));
    }
    reply.status_text(&format!(
        "OK {usable} usable Sentinels. Quorum and failover authorization can be reached"
    ));
    Ok(())
}

pub fn role(Call { name, reply, .. }: &mut Call) {
    reply.array(2);
    reply.bulk(b"sentinel");
    reply.array(1);
    reply.bulk(name.as_bytes());
}

/// `INFO` never waits for a leader, so that monitoring sees an election.
pub fn info(Call { name, view, reply, .. }: &mut Call, asked: &[&[u8]]) {
    let server = [
        "# Server",
        "server_name:skipkv",
        concat!("skipkv_version:", env!("CARGO_PKG_VERSION")),
        "redis_version:7.0.0",
        "redis_mode:sentinel",
        &format!("process_id:{}", std::process::id()),
        &format!("run_id:{}", roles::run_id(view.me)),
    ];
    let (status, address) = match roles::master(view) {
        Some(master) => ("ok", master.address().to_string()),
        None => ("sdown", "?:0".to_owned()),
    };
    let (replicas, sentinels) = (roles::replicas(view), roles::other_sentinels(view));
    let sentinel = [
        "# Sentinel",
        "sentinel_masters:1",
        "sentinel_tilt:0",
        &format!(
            "master0:name={name},status={status},address={address},slaves={},sentinels={}",
            replicas.count(),
            sentinels.count() + 1
        ),
    ];
    let is_wanted = |section: &str| {
        let names = [section, "all", "default", "everything"];
        asked.is_empty() || asked.iter().any(|word| names.contains(&&*keyword(word)))
    };
    let sections = [("server", &server[..]), ("sentinel", &sentinel[..])];
    let wanted = sections.iter().filter(|(section, _)| is_wanted(section));
    let texts: Vec<String> = wanted.map(|(_, lines)| lines.join("\r\n") + "\r\n").collect();
    reply.text(&texts.join("\r\n"));
}
