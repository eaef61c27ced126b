//! An address that stays the same while its server restarts, and whose connections break.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use skipkv_client::Options;
use skipkv_server::Server;
use tokio::io::{self, AsyncReadExt};
use tokio::net::{TcpListener, TcpStream};

pub struct Proxy {
    pub options: Options,
    target: Arc<Mutex<Option<SocketAddr>>>,
}

impl Proxy {
    /// Each connection is cut after a random number of reply bytes, up to `most_bytes`.
    pub async fn new(server: &Server, most_bytes: u64) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let options = Options::new(listener.local_addr().unwrap().to_string());
        let target = Arc::new(Mutex::new(Some(server.addr())));
        let (current, mut rng) = (target.clone(), StdRng::seed_from_u64(1));
        tokio::spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                if let Some(addr) = *current.lock().unwrap() {
                    tokio::spawn(relay(socket, addr, rng.random_range(most_bytes / 8..most_bytes)));
                }
            }
        });
        Self { options, target }
    }

    /// With no server, it closes each new connection at once.
    pub fn lead_to(&self, server: Option<&Server>) {
        *self.target.lock().unwrap() = server.map(Server::addr);
    }
}

async fn relay(mut client: TcpStream, addr: SocketAddr, bytes: u64) -> io::Result<u64> {
    let mut server = TcpStream::connect(addr).await?;
    client.set_nodelay(true).and(server.set_nodelay(true))?;
    let ((mut requests, mut to_client), (replies, mut to_server)) =
        (client.split(), server.split());
    let mut replies = replies.take(bytes);
    tokio::select! {
        end = io::copy(&mut requests, &mut to_server) => end,
        end = io::copy(&mut replies, &mut to_client) => end,
    }
}
