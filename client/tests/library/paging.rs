use futures_util::TryStreamExt;
use skipkv_client::{Bytes, Query, Result};

use super::{connect, start};

#[tokio::test]
async fn a_stream_gives_what_one_reply_would() -> Result<()> {
    let server = start(&[]);
    let mut client = connect(&server).await;
    client.mset((-500..3000).flat_map(|n| [(n.to_string(), n), (format!("{n}x"), n)])).await?;
    // In numeric order a prefix such as `1` is many separate runs of keys.
    for query in [Query::from(..), Query::from(7..2000), Query::prefix(1), Query::prefix("-")] {
        let (reversed, cut) = (query.clone().rev(), query.clone().limit(48));
        for query in [query, reversed, cut] {
            let whole = client.range_with_values(query.clone()).await?;
            assert!(whole.len() >= 48);
            assert_eq!(client.stream(query).try_collect::<Vec<_>>().await?, whole);
        }
    }
    Ok(())
}

#[tokio::test]
async fn pages_shrink_to_fit_the_reply_limit() -> Result<()> {
    let server = start(&["--max-reply-size", "4KiB"]);
    let mut client = connect(&server).await;
    client.mset((0..100).map(|key| (key, [b'v'; 1000]))).await?;
    assert!(client.range_with_values(..).await.is_err());
    assert_eq!(client.stream(..).try_collect::<Vec<_>>().await?.len(), 100);
    Ok(())
}

#[tokio::test]
async fn a_stream_goes_on_past_a_key_that_was_removed() -> Result<()> {
    let server = start(&[]);
    let (mut reader, mut remover) = (connect(&server).await, connect(&server).await);
    reader.mset((0..200).map(|key| (key, ""))).await?;
    let mut keys = reader.stream_keys(..);
    for expected in 0..200 {
        assert_eq!(keys.try_next().await?, Some(Bytes::from(expected.to_string())));
        remover.remove(expected).await?;
    }
    assert_eq!(keys.try_next().await?, None);
    Ok(())
}
