//! The library against an embedded server.

mod changes;
mod cluster;
mod commands;
mod connections;
mod follow;
mod messages;
mod paging;
mod proxy;
mod pubsub;
mod redirects;
mod scripts;
mod sockets;
mod transactions;

use skipkv_client::Client;
use skipkv_server::Server;

fn start(flags: &[&str]) -> Server {
    Server::start([&["--port", "0", "--threads", "1"], flags].concat()).unwrap()
}

async fn connect(server: &Server) -> Client {
    Client::connect(server.addr().to_string()).await.unwrap()
}
