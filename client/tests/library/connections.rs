use std::time::Duration;

use skipkv_client::{Client, Error, Options, Result};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

use super::start;

#[tokio::test]
async fn a_late_reply_is_never_taken_for_the_next() -> Result<()> {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let options = Options::new(listener.local_addr().unwrap().to_string());
    let mut client = options.timeout(Duration::from_millis(500)).connect().await?;
    let (mut slow, _) = listener.accept().await.unwrap();
    assert!(matches!(client.get("a").await, Err(Error::Timeout(_))));
    let _ = slow.write_all(b"$4\r\nlate\r\n").await;
    let answer = async {
        let (mut second, _) = listener.accept().await.unwrap();
        second.read_u8().await.unwrap();
        second.write_all(b"$5\r\nfresh\r\n").await.unwrap();
        second
    };
    assert_eq!(tokio::join!(client.get("b"), answer).0?.unwrap(), "fresh");
    Ok(())
}

#[tokio::test]
async fn a_new_connection_authenticates_again() -> Result<()> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "open sesame\n").unwrap();
    let server = start(&["--password-file", file.path().to_str().unwrap()]);
    let options = Options::new(server.addr().to_string());
    let refusal = options.clone().password("wrong").connect().await.unwrap_err();
    assert!(refusal.to_string().starts_with("WRONGPASS"), "{refusal}");

    let mut client = options.password("open sesame").connect().await?;
    assert!(!format!("{client:?}").contains("sesame"));
    client.raw(["QUIT"]).await?;
    assert!(client.ping().await.is_err());
    assert!(client.add(1).await?);
    Ok(())
}

#[tokio::test]
async fn an_address_needs_a_port() {
    assert!(matches!(Client::connect("localhost").await, Err(Error::Invalid(_))));
}

#[tokio::test]
async fn a_new_connection_selects_the_database_again() -> Result<()> {
    let server = start(&[]);
    let mut client = Options::new(server.addr().to_string()).database(2).connect().await?;
    assert!(client.add("a").await? && client.move_to("a", 3).await?);
    client.select(3).await?;
    assert!(client.select(16).await.is_err());
    client.raw(["QUIT"]).await?;
    assert!(client.ping().await.is_err());
    assert!(client.contains("a").await?);
    client.flush_db().await?;
    assert_eq!(client.db_size().await?, 0);
    Ok(())
}
