//! Ends a connection without losing its last replies.

use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::timeout;

/// Reads and drops the last input. Closing with input unread resets the connection, and the client
/// could lose its last replies.
pub async fn linger(mut stream: impl AsyncRead + AsyncWrite + Unpin) {
    const SILENCE: Duration = Duration::from_millis(100);
    let drain = async {
        let _ = stream.shutdown().await;
        let mut unwanted = vec![0; 8192];
        while let Ok(Ok(1..)) = timeout(SILENCE, stream.read(&mut unwanted)).await {}
    };
    let _ = timeout(Duration::from_secs(2), drain).await;
}
