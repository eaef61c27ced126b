use skipkv_client::{Pipeline, Result};

use super::{connect, start};

#[tokio::test]
async fn subscriptions_come_and_go_in_both_protocols() -> Result<()> {
    for protocol in ["2", "3"] {
        let server = start(&[]);
        let (mut publisher, mut client) = (connect(&server).await, connect(&server).await);
        client.raw(["HELLO", protocol]).await?;
        let mut subscriber = client.into_subscriber().await?;
        subscriber.unsubscribe_all().await?;
        subscriber.subscribe(["a", "b", "a"]).await?;
        subscriber.psubscribe(["b*", "c*"]).await?;
        subscriber.unsubscribe([""; 0]).await?;
        subscriber.ping().await?;
        assert_eq!(publisher.pubsub_channels("[ac]").await?, ["a"]);
        assert_eq!(publisher.pubsub_numsub(["b", "c"]).await?, [("b".into(), 1), ("c".into(), 0)]);
        assert_eq!(publisher.pubsub_numpat().await?, 2);

        assert_eq!(publisher.publish("a", b"\xff\r\n").await?, 1);
        let message = subscriber.next_message().await?;
        assert!(
            message.channel == "a"
                && message.pattern.is_none()
                && message.payload == b"\xff\r\n"[..]
        );
        subscriber.unsubscribe(["a", "never"]).await?;
        subscriber.punsubscribe(["b*"]).await?;
        assert_eq!(publisher.publish("a", "").await? + publisher.publish("bb", "").await?, 0);
        publisher.publish("cc", "").await?;
        assert_eq!(subscriber.next_message().await?.pattern.unwrap(), "c*");

        assert_eq!(publisher.publish("b", "never taken").await?, 1);
        let mut client = subscriber.into_client().await?;
        assert_eq!(publisher.publish("b", "").await? + publisher.publish("c", "").await?, 0);
        assert_eq!(client.echo("in step").await?, "in step");
    }
    Ok(())
}

#[tokio::test]
async fn messages_keep_their_order_while_subscriptions_change() -> Result<()> {
    let server = start(&[]);
    let mut publisher = connect(&server).await;
    let mut subscriber = connect(&server).await.into_subscriber().await?;
    subscriber.subscribe(["numbers"]).await?;
    let mut numbers = Pipeline::new();
    for number in 0..5000 {
        numbers.publish("numbers", number);
    }
    let listen = async {
        for number in 0..5000 {
            if number % 100 == 0 {
                subscriber.subscribe([number]).await?;
            }
            assert_eq!(subscriber.next_message().await?.payload, number.to_string());
        }
        Ok(())
    };
    tokio::try_join!(publisher.run(&numbers), listen)?.0.check()
}
