//! `--metrics-port`: Prometheus metrics at `/metrics` and a health check at `/health`.

use std::collections::VecDeque;
use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinHandle;
use tokio::time::sleep;

use super::figures;
use super::http::{self, Response};
use super::listener::bind;
use crate::StartError;
use crate::command::Shared;
use crate::config::Config;
use crate::observe::metrics;

/// One more closes the oldest, so that silent connections cannot keep a health check out.
const MOST_CONNECTIONS: usize = 32;

pub struct Metrics(TcpListener);

impl Metrics {
    /// Takes the port, if one was asked for.
    pub fn bind(config: &Config) -> Result<Option<Metrics>, StartError> {
        let Some(port) = config.metrics_port else { return Ok(None) };
        let (socket, _) = bind(SocketAddr::new(config.bind, port), "--metrics-port")?;
        Ok(Some(Metrics(socket)))
    }

    /// Serves on the current runtime for as long as that lives.
    pub fn spawn(self, shared: &Arc<Shared>) -> io::Result<()> {
        let socket = tokio::net::TcpListener::from_std(self.0)?;
        tracing::info!("metrics at http://{}/metrics", socket.local_addr()?);
        tokio::spawn(accept(socket, Arc::clone(shared)));
        Ok(())
    }
}

async fn accept(socket: tokio::net::TcpListener, shared: Arc<Shared>) {
    let mut open = VecDeque::<JoinHandle<()>>::new();
    loop {
        let Ok((stream, _)) = socket.accept().await else {
            // Out of file descriptors, trying again at once would spin.
            sleep(Duration::from_millis(50)).await;
            continue;
        };
        open.retain(|exchange| !exchange.is_finished());
        if open.len() == MOST_CONNECTIONS
            && let Some(oldest) = open.pop_front()
        {
            oldest.abort();
            let _ = oldest.await;
        }
        let shared = Arc::clone(&shared);
        open.push_back(tokio::spawn(http::exchange(stream, move |path| page(&shared, path))));
    }
}

fn page(shared: &Arc<Shared>, path: &str) -> Response {
    match path {
        "/metrics" => {
            let shared = Arc::clone(shared);
            let text = metrics::render(move |page| figures::fill(page, &shared));
            Response { media_type: metrics::MEDIA_TYPE, ..ok(text) }
        }
        "/health" => match shared.keyspace.write_refusal() {
            None => ok("ok\n"),
            // The cause may name files, and this port asks for no password.
            Some(_) => {
                Response::text("503 Service Unavailable", "writes are refused; see the log\n")
            }
        },
        _ => Response::text("404 Not Found", "there are /metrics and /health\n"),
    }
}

fn ok(body: impl Into<String>) -> Response {
    Response::text("200 OK", body)
}
