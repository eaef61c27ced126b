//! What a scrape of `/metrics` shows.

use std::fmt;

use crate::client_memory::ClientMemory;
use crate::cluster::MemberView;
use crate::exec::Shared;
use crate::observe::metrics;
use crate::observe::metrics::MetricsPage;

pub fn fill(page: &mut MetricsPage, shared: &Shared) -> fmt::Result {
    identity(page, shared)?;
    metrics::commands(page, &shared.stats)?;
    traffic(page, shared)?;
    client_memory(page, &shared.client_memory)?;
    data(page, shared)?;
    persistence(page, shared)?;
    replication(page, shared)?;
    metrics::resources(page)
}

fn identity(page: &mut MetricsPage, Shared { config, stats, .. }: &Shared) -> fmt::Result {
    let labels = [
        ("version", env!("CARGO_PKG_VERSION")),
        ("backend", config.backend.name),
        ("key_order", config.key_order().name()),
    ];
    page.put_labels("skipkv_info", "What is running.", &labels)?;
    page.put("skipkv_uptime_seconds", "Time since the start.", stats.uptime().as_secs())
}

fn traffic(page: &mut MetricsPage, Shared { stats, clients, config, .. }: &Shared) -> fmt::Result {
    let (accepted, refused) = (&stats.connections_accepted, &stats.connections_refused);
    page.put("skipkv_connections", "Open connections.", clients.count() as u64)?;
    page.put("skipkv_blocked_connections", "Those that wait in BLOCK.", clients.blocked() as u64)?;
    page.put("skipkv_max_connections", "The value of --max-clients.", config.max_clients() as f64)?;
    page.put("skipkv_connections_accepted_total", "Connections served.", accepted.exact())?;
    page.put("skipkv_connections_refused_total", "Those past --max-clients.", refused.exact())?;
    page.put("skipkv_received_bytes_total", "Bytes of requests.", stats.bytes_in.exact())?;
    page.put("skipkv_sent_bytes_total", "Bytes of replies.", stats.bytes_out.exact())
}

fn client_memory(page: &mut MetricsPage, memory: &ClientMemory) -> fmt::Result {
    let (used, limit) = (memory.used() as u64, memory.limit_or_zero());
    page.put("skipkv_client_memory_bytes", "Memory that waits for clients or from them.", used)?;
    page.put("skipkv_max_client_memory_bytes", "The limit on that memory, or 0.", limit as f64)?;
    page.put("skipkv_evicted_clients_total", "Clients closed at that limit.", memory.evictions())
}

fn data(page: &mut MetricsPage, Shared { keyspace, .. }: &Shared) -> fmt::Result {
    let (limit, totals) = (keyspace.budget().max_memory().unwrap_or(0), keyspace.totals());
    page.put("skipkv_keys", "Keys stored.", totals.keys)?;
    page.put("skipkv_expiring_keys", "Keys with an expiry time.", totals.expiring)?;
    page.put("skipkv_expired_keys_total", "Keys that have expired.", keyspace.expired())?;
    page.put("skipkv_evicted_keys_total", "Keys evicted at --max-memory.", keyspace.evicted())?;
    page.put("skipkv_memory_bytes", "Memory that the data takes.", keyspace.data_bytes())?;
    page.put("skipkv_history_bytes", "Memory that CHANGES takes.", keyspace.feed().bytes() as u64)?;
    page.put("skipkv_max_memory_bytes", "The limit on that memory, or 0.", limit)
}

fn persistence(page: &mut MetricsPage, shared: &Shared) -> fmt::Result {
    let Some(log) = shared.persistence() else { return Ok(()) };
    let failing = u64::from(log.log_failure.is_some());
    page.put("skipkv_log_bytes", "Size of the logs since the last snapshot.", log.log_bytes)?;
    page.put("skipkv_log_writes_total", "Writes to the log.", log.log_writes)?;
    page.put("skipkv_log_syncs_total", "Syncs of the log.", log.log_syncs)?;
    page.put("skipkv_log_failures_total", "Writes or syncs that failed.", log.log_failures)?;
    page.put("skipkv_log_failing", "1 while write commands are refused.", failing)?;

    let snapshots = log.snapshots;
    let (running, saved) = (u64::from(snapshots.in_progress), snapshots.last_saved);
    let took = snapshots.last_duration.unwrap_or_default().as_secs_f64();
    page.put("skipkv_snapshots_total", "Snapshots finished.", snapshots.completed)?;
    page.put("skipkv_snapshot_failures_total", "Snapshots that failed.", snapshots.failed)?;
    page.put("skipkv_snapshot_in_progress", "1 while one is being written.", running)?;
    page.put("skipkv_snapshot_bytes", "Size of the last snapshot.", snapshots.bytes)?;
    page.put("skipkv_snapshot_duration_seconds", "Time that the last one took.", took)?;
    page.put("skipkv_snapshot_timestamp_seconds", "When it ended, or else the start.", saved)
}

fn replication(page: &mut MetricsPage, shared: &Shared) -> fmt::Result {
    let Some(member) = &shared.member else { return Ok(()) };
    let view = member.view();
    let (leads, has_leader) = (u64::from(view.leads()), u64::from(view.leader.is_some()));
    page.put("skipkv_raft_term", "The current term. Each election adds to it.", view.term)?;
    page.put("skipkv_raft_is_leader", "1 on the leader.", leads)?;
    page.put("skipkv_raft_has_leader", "1 while it is in touch with a leader.", has_leader)?;
    page.put("skipkv_raft_applied_index", "The last entry applied.", member.applied())?;
    let offset = shared.keyspace.clock().offset() as f64 / 1e3;
    page.put("skipkv_raft_clock_offset_seconds", "The cluster's time less the machine's.", offset)?;
    let last = member.comparison();
    let revision = last.as_ref().map_or(0, |last| last.revision);
    let (same, other) = last.map_or((0, 0), |last| last.tally(view.me));
    page.put("skipkv_raft_verify_revision", "Where the data was last compared, or 0.", revision)?;
    page.put("skipkv_raft_verify_agreeing", "Members that had this one's data there.", same)?;
    page.put("skipkv_raft_verify_differing", "Members that had other data there.", other)?;
    let each =
        |value: fn(&MemberView) -> u64| view.members.iter().map(move |one| (one.id, value(one)));
    let (lags, reachable) = (each(|one| one.lag), each(|one| one.is_reachable.into()));
    page.put_each("skipkv_raft_member_lag", "Entries that a member is behind.", "member", lags)?;
    page.put_each("skipkv_raft_member_reachable", "1 if a member answers.", "member", reachable)
}
