//! The library against real clusters.

use futures_util::TryStreamExt;
use skipkv_client::{Client, Event, Feed, Options, Pipeline, Reply, Result, Script};
use skipkv_testkit::cluster::{Cluster, PASSWORD};

async fn connect(addrs: &str) -> Client {
    Options::new(addrs).password(PASSWORD).database(2).connect().await.unwrap()
}

#[tokio::test]
async fn every_kind_of_write_finds_its_way_from_a_follower() -> Result<()> {
    let cluster = Cluster::embedded_with_password();
    let follower = async || connect(&cluster.follower_addr()).await;
    assert_eq!(follower().await.incr_by("n", 1).await?, 1);

    let mut pipeline = Pipeline::new();
    let before = pipeline.get("n");
    pipeline.incr_by("n", 1);
    let tickets = [before, pipeline.get("n")];
    let replies = follower().await.run(&pipeline).await?;
    assert_eq!(tickets.map(|ticket| replies.get(ticket).unwrap().unwrap()), ["1", "2"]);

    let replies = follower().await.transaction(&pipeline).await?.unwrap();
    assert_eq!(replies.get(tickets[1])?.unwrap(), "3");

    let script = Script::new("return redis.call('INCR', KEYS[1])");
    assert_eq!(follower().await.run_script(&script, ["n"], [""; 0]).await?, Reply::Integer(4));
    assert_eq!(connect(&cluster.leader_addr()).await.get("n").await?.unwrap(), "4");
    Ok(())
}

#[tokio::test]
async fn a_watch_on_a_follower_or_a_lost_leader_stops_the_transaction() -> Result<()> {
    let mut cluster = Cluster::embedded_with_password();
    let mut change = Pipeline::new();
    let total = change.incr_by("n", 1);
    for (addrs, expected) in [(cluster.follower_addr(), 1), (cluster.addr_list(), 2)] {
        let mut client = connect(&addrs).await;
        client.watch(["n"]).await?;
        if addrs == cluster.addr_list() {
            cluster.stop_leader();
        }
        assert!(client.transaction(&change).await?.is_none());
        client.watch(["n"]).await?;
        assert_eq!(client.transaction(&change).await?.unwrap().get(total)?, expected);
    }
    Ok(())
}

#[tokio::test]
async fn clients_and_followers_of_changes_go_on_with_the_next_leader() -> Result<()> {
    let mut cluster = Cluster::embedded_with_password();
    let mut client = Options::new(cluster.addr_list()).connect().await?;
    client.raw(["AUTH", PASSWORD]).await?;
    client.raw(["SELECT", "2"]).await?;
    let mut events = connect(&cluster.addr_list()).await.follow(Feed::prefix("")).await?;
    client.set("before", 1).await?;
    cluster.stop_leader();
    client.set("after", 1).await?;

    let mut keys = Vec::new();
    while keys.len() < 2 {
        if let Event::Revision(revision) = events.try_next().await?.unwrap() {
            keys.extend(revision.changes.iter().filter_map(|change| change.key().cloned()));
        }
    }
    assert_eq!(keys, ["before", "after"]);
    Ok(())
}

#[tokio::test]
async fn a_comparison_of_the_members_finds_its_way_from_a_follower() -> Result<()> {
    let cluster = Cluster::embedded_with_password();
    let reply = connect(&cluster.follower_addr()).await.member_verify().await?;
    assert!(reply.starts_with("OK revision=") && reply.ends_with(" members=1,2,3"), "{reply}");
    Ok(())
}
