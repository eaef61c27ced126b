use std::io::ErrorKind;
use std::time::Duration;

use skipkv_client::{Error, Options, Result, Tls};
use tempfile::TempDir;
use tokio::net::UnixSocket;

use super::start;

#[tokio::test]
async fn a_unix_socket_carries_commands_and_messages_and_is_opened_again() -> Result<()> {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("socket");
    let _server = start(&["--unix-socket", path.to_str().unwrap()]);
    let options = Options::unix_socket(&path).database(2);
    let mut client = options.connect().await?;
    let large = vec![7; 4 << 20];
    client.set("large", &large).await?;
    client.raw(["QUIT"]).await?;
    assert!(client.ping().await.is_err());
    assert!(client.get("large").await?.unwrap() == large);

    let mut subscriber = options.connect().await?.into_subscriber().await?;
    subscriber.subscribe(["news"]).await?;
    client.publish("news", "hello").await?;
    assert_eq!(subscriber.next_message().await?.payload, "hello");
    Ok(())
}

#[tokio::test]
async fn a_missing_socket_is_named_and_tls_is_refused() -> Result<()> {
    let folder = TempDir::new().unwrap();
    let (path, cert) = (folder.path().join("socket"), folder.path().join("cert"));
    let missing = Options::unix_socket(&path).connect().await.unwrap_err();
    assert!(matches!(missing, Error::Connect { addr, .. } if addr == path.to_str().unwrap()));

    let made = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
    std::fs::write(&cert, made.cert.pem()).unwrap();
    let secured = Options::unix_socket(&path).tls(Tls::ca_file(cert)?).connect().await;
    assert!(matches!(secured, Err(Error::Invalid(_))));
    Ok(())
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_full_queue_of_connections_is_waited_for() -> Result<()> {
    let folder = TempDir::new().unwrap();
    let (path, socket) = (folder.path().join("socket"), UnixSocket::new_stream().unwrap());
    socket.bind(&path).unwrap();
    let listener = socket.listen(0).unwrap();
    let options = Options::unix_socket(&path);
    let _queued = options.connect().await?;
    let late = options.clone().timeout(Duration::from_millis(50)).connect().await.unwrap_err();
    assert!(matches!(late, Error::Connect { cause, .. } if cause.kind() == ErrorKind::TimedOut));
    tokio::join!(biased; options.connect(), listener.accept()).0.map(drop)
}
