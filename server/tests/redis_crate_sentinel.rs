//! The redis crate in its Sentinel mode, while the leader of three processes changes.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;

use redis::sentinel::{SentinelClient, SentinelNodeConnectionInfo, SentinelServerType::Master};
use redis::{Commands, Connection, RedisConnectionInfo, RedisResult};
use skipkv_testkit::cluster::{Cluster, Id, Link, PASSWORD};
use skipkv_testkit::{Files, eventually, pause};

#[test]
fn follows_the_leader_and_loses_no_write() {
    let files = Files::new();
    let password = files.write("password", PASSWORD);
    let mut cluster = Cluster::plan(3, &["--sentinel-port=0", "--password-file", &password]);
    cluster.password = Some(PASSWORD);
    cluster.revive();
    // The leader is listed first, so that the client loses its first sentinel too.
    let listed = cluster.roles();
    let mut sentinel = sentinel_client(&cluster, listed);
    let count = AtomicUsize::new(0);
    let await_writes = || {
        let enough = count.load(Relaxed) + 20;
        eventually(|| count.load(Relaxed) >= enough);
    };
    let acknowledged = thread::scope(|scope| {
        let failovers = scope.spawn(|| {
            await_writes();
            cluster.cut_off(&[listed[0]], Link::Silent);
            cluster.successor(listed[0]);
            await_writes();
            cluster.revive();
            let first = cluster.settle();
            cluster.kill(&[first]);
            await_writes();
            cluster.hand_over(cluster.others(&[first, cluster.leader()])[0]);
            await_writes();
        });
        let (mut acknowledged, mut db) = (Vec::new(), None);
        for key in (0..).take_while(|_| !failovers.is_finished()) {
            match set(&mut sentinel, &mut db, key) {
                Ok(()) => acknowledged.push(key),
                Err(_) => pause(10),
            }
            count.store(acknowledged.len(), Relaxed);
        }
        acknowledged
    });
    let values: Vec<u64> = sentinel.get_connection().unwrap().mget(&acknowledged).unwrap();
    assert_eq!(values, acknowledged);
}

fn sentinel_client(cluster: &Cluster, ids: [Id; 3]) -> SentinelClient {
    let url = |id: Id| format!("redis://:{PASSWORD}@{}", cluster[id].sentinel_addr());
    let sentinels = ids.map(url).into();
    let login = RedisConnectionInfo::default().set_password(PASSWORD);
    let servers = SentinelNodeConnectionInfo::default().set_redis_connection_info(login);
    SentinelClient::build(sentinels, "skipkv".into(), Some(servers), Master).unwrap()
}

/// The crate asks the sentinels only for a new connection, so one that has failed is dropped.
fn set(sentinel: &mut SentinelClient, kept: &mut Option<Connection>, key: u64) -> RedisResult<()> {
    let mut db = kept.take().map_or_else(|| sentinel.get_connection(), Ok)?;
    db.set::<_, _, ()>(key, key)?;
    *kept = Some(db);
    Ok(())
}
