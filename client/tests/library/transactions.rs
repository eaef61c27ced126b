use skipkv_client::{Error, Pipeline, Result};

use super::{connect, start};

#[tokio::test]
async fn a_failed_command_leaves_the_rest_of_a_pipeline() -> Result<()> {
    let server = start(&[]);
    let mut pipeline = Pipeline::new();
    pipeline.set("a", "text");
    let (failed, after) = (pipeline.incr_by("a", 1), pipeline.get("a"));
    let replies = connect(&server).await.run(&pipeline).await?;
    assert!(replies.check().is_err() && matches!(replies.get(failed), Err(Error::Server(_))));
    assert_eq!(replies.get(after)?.unwrap(), "text");
    Ok(())
}

#[tokio::test]
async fn a_pipeline_may_outgrow_every_buffer() -> Result<()> {
    let server = start(&["--max-backlog", "64KiB"]);
    let mut pipeline = Pipeline::new();
    let tickets: Vec<_> = (0..4000).map(|_| pipeline.echo([7; 8192])).collect();
    let replies = connect(&server).await.run(&pipeline).await?;
    assert_eq!(replies.get(tickets[3999])?, [7; 8192][..]);
    Ok(())
}

#[tokio::test]
async fn a_change_to_a_watched_key_stops_the_transaction() -> Result<()> {
    let server = start(&[]);
    let (mut client, mut other) = (connect(&server).await, connect(&server).await);
    let mut change = Pipeline::new();
    let total = change.incr_by("a", 1);
    client.watch(["a"]).await?;
    other.set("a", 10).await?;
    assert!(client.transaction(&change).await?.is_none());
    assert_eq!(client.transaction(&change).await?.unwrap().get(total)?, 11);
    Ok(())
}

#[tokio::test]
async fn a_watch_lost_with_its_connection_stops_the_transaction() -> Result<()> {
    let server = start(&[]);
    let mut client = connect(&server).await;
    client.watch(["a"]).await?;
    client.raw(["QUIT"]).await?;
    assert!(matches!(client.ping().await, Err(Error::Io(_))));
    client.ping().await?;
    let mut change = Pipeline::new();
    change.add("a");
    assert!(client.transaction(&change).await?.is_none());
    assert!(!client.contains("a").await?);
    Ok(())
}

#[tokio::test]
async fn a_command_that_cannot_be_queued_stops_the_transaction() -> Result<()> {
    let server = start(&[]);
    let mut client = connect(&server).await;
    let mut change = Pipeline::new();
    change.add("a");
    change.raw(["NONSENSE"]);
    let refusal = client.transaction(&change).await.unwrap_err();
    assert!(refusal.to_string().contains("unknown command"), "{refusal}");
    assert!(!client.contains("a").await?);
    Ok(())
}
