//! The flags of a cluster's member.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use clap::builder::BoolishValueParser;
use clap::value_parser;
use skipkv_engine::disk::Fsync;

use super::Host;
use super::address::{Address, parse_host};
use super::times::parse_election_timeout;
use crate::StartError;

pub const LAST_MEMBER_ID: u64 = i64::MAX as u64;

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Cluster")]
pub struct Cluster {
    /// Be this member of a cluster that replicates all data with Raft [default: a single server]
    #[arg(long, env = "SKIPKV_MEMBER_ID", value_name = "N")]
    #[arg(value_parser = value_parser!(u64).range(1..=LAST_MEMBER_ID))]
    #[arg(requires = "data_dir", requires = "members")]
    pub member_id: Option<u64>,

    /// Each member's address for Raft traffic; once the cluster has formed, its stored membership counts
    #[arg(long = "cluster", env = "SKIPKV_CLUSTER", value_name = "1=HOST:PORT,2=...")]
    #[arg(value_parser = parse_members, requires = "member_id")]
    members: Option<BTreeMap<u64, Address>>,

    /// Wait to be added to a running cluster with MEMBER ADD, instead of founding one
    #[arg(long, env = "SKIPKV_JOIN", value_parser = BoolishValueParser::new())]
    pub join: bool,

    /// Listen for Raft traffic on this port, as behind a proxy [default: this member's in --cluster]
    #[arg(long, env = "SKIPKV_CLUSTER_PORT", value_name = "PORT", requires = "member_id")]
    #[arg(value_parser = value_parser!(u16).range(1..))]
    cluster_port: Option<u16>,

    /// Elect another leader after this much silence; replication's other time-outs scale with it
    #[arg(long, env = "SKIPKV_ELECTION_TIMEOUT", default_value = "750ms", value_name = "TIME")]
    #[arg(value_parser = parse_election_timeout, requires = "member_id")]
    pub election_timeout: Duration,

    /// Tell clients who leads on this port, in Redis Sentinel's protocol
    #[arg(long, env = "SKIPKV_SENTINEL_PORT", value_name = "PORT", requires = "member_id")]
    pub sentinel_port: Option<u16>,

    /// The name that Sentinel clients ask for
    #[arg(long = "cluster-name", env = "SKIPKV_CLUSTER_NAME", default_value = "skipkv")]
    #[arg(value_name = "NAME", value_parser = parse_name, requires = "member_id")]
    pub name: String,

    /// The host that clients are told to connect to [default: this member's in --cluster]
    #[arg(long, env = "SKIPKV_ADVERTISE", value_name = "HOST", requires = "member_id")]
    #[arg(value_parser = parse_host)]
    pub advertise: Option<String>,
}

impl Cluster {
    pub fn members(&self) -> impl Iterator<Item = (u64, &Address)> {
        self.members.iter().flatten().map(|(&id, address)| (id, address))
    }

    /// This member's id and address, unless it is a single server.
    pub fn own(&self) -> Option<(u64, &Address)> {
        self.members().find(|&(id, _)| Some(id) == self.member_id)
    }

    /// The port to listen on for Raft traffic, and the flag that sets it.
    pub fn port(&self) -> Option<(u16, &'static str)> {
        let listed = self.own().map(|(_, address)| (address.port, "port in --cluster"));
        self.cluster_port.map(|port| (port, "--cluster-port")).or(listed)
    }

    /// Checks the rules between flags that clap cannot express.
    pub fn check(&self, hosts: &[Host], fsync: Fsync) -> Result<(), StartError> {
        let fail = |message: String| Err(StartError(message));
        let Some(id) = self.member_id else {
            return if self.join { fail("--join needs --member-id".into()) } else { Ok(()) };
        };
        let Some((_, own)) = self.own() else {
            return fail(format!("--cluster has no address for --member-id {id}"));
        };
        let is_unheard = |ip: &IpAddr| {
            let hears = |host: &Host| host.ip.is_unspecified() || host.ip == *ip;
            self.cluster_port.is_none() && !hosts.iter().any(hears)
        };
        if fsync != Fsync::Always {
            fail("a member syncs every write, so --fsync can only be always".into())
        } else if let Some(ip) = own.host.parse().ok().filter(is_unheard) {
            fail(format!("the other members could not reach {own}; add --bind {ip}"))
        } else {
            Ok(())
        }
    }
}

fn parse_members(text: &str) -> Result<BTreeMap<u64, Address>, String> {
    let mut members = BTreeMap::new();
    for member in text.split([',', ' ']).filter(|member| !member.is_empty()) {
        let (id, address) = member.split_once('=').ok_or("give each member as ID=HOST:PORT")?;
        let id = id.parse().ok().filter(|id| (1..=LAST_MEMBER_ID).contains(id));
        let (id, address) =
            (id.ok_or("a member's id is a whole number above 0")?, address.parse()?);
        if members.values().any(|other| *other == address) {
            return Err(format!("two members have the address {address}"));
        } else if members.insert(id, address).is_some() {
            return Err(format!("two members have the id {id}"));
        }
    }
    if members.is_empty() { Err("give at least this member".into()) } else { Ok(members) }
}

/// A name must be one word, since spaces separate the words of Sentinel's messages.
fn parse_name(text: &str) -> Result<String, &'static str> {
    let is_word =
        (1..=255).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_graphic());
    is_word
        .then(|| text.to_owned())
        .ok_or("give up to 255 printable ASCII characters, with no spaces")
}
