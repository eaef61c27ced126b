//! `--metrics-port`: Prometheus metrics at `/metrics`, and the probes `/health`, `/leader` and `/live`.
//!
//! It has a thread of its own, so that it answers while the data loads, while the server stops,
//! and after another thread has died.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use skipkv_engine::Threads;
use tokio::sync::oneshot;
use tokio::time::sleep;

use super::http::HttpResponse;
use super::short_lived::ShortLived;
use super::tcp::{Port, TcpAcceptor};
use super::thread::RuntimeThread;
use super::{figures, http};
use crate::exec::Shared;
use crate::observe::metrics;

/// Serves until it is dropped.
pub struct Metrics {
    pages: Arc<Pages>,
    // Fields are dropped in this order, so the thread is told to end before it is joined.
    _keep_serving: oneshot::Sender<()>,
    _thread: RuntimeThread,
}

struct Pages {
    threads: Threads,
    /// Set once the server takes clients.
    shared: OnceLock<Arc<Shared>>,
}

impl Metrics {
    pub fn start(port: Port, threads: &Threads) -> io::Result<Metrics> {
        for addr in &port.addrs {
            tracing::info!("metrics at http://{addr}/metrics");
        }
        let pages = Arc::new(Pages { threads: threads.clone(), shared: OnceLock::new() });
        let ((keep_serving, dropped), served) = (oneshot::channel(), Arc::clone(&pages));
        let thread = RuntimeThread::start(threads, "metrics", move || {
            let acceptor = port.into_acceptor()?;
            Ok(async move {
                tokio::select! {
                    _ = dropped => {}
                    () = accept(acceptor, served) => {}
                }
            })
        })?;
        Ok(Metrics { pages, _keep_serving: keep_serving, _thread: thread })
    }

    pub fn set_ready(&self, shared: &Arc<Shared>) {
        let _ = self.pages.shared.set(Arc::clone(shared));
    }
}

async fn accept(mut acceptor: TcpAcceptor, pages: Arc<Pages>) {
    let mut exchanges = ShortLived::default();
    loop {
        let Ok(socket) = acceptor.accept().await else {
            // If the process has run out of file descriptors, trying again at once would spin.
            sleep(Duration::from_millis(50)).await;
            continue;
        };
        let pages = Arc::clone(&pages);
        exchanges.spawn(socket, |socket| http::exchange(socket, move |path| pages.at(path))).await;
    }
}

impl Pages {
    /// A fault's cause stays in the log: it may name files, and this port asks for no password.
    fn at(&self, path: &str) -> HttpResponse {
        let unavailable = |why| HttpResponse::text("503 Service Unavailable", why);
        match (path, self.shared.get()) {
            ("/health" | "/leader" | "/live", _) if self.threads.death().is_some() => {
                unavailable("a thread has died; see the log\n")
            }
            ("/health" | "/leader" | "/metrics", None) => unavailable("loading\n"),
            ("/health" | "/leader", Some(shared)) if shared.is_stopping.load(Relaxed) => {
                unavailable("stopping\n")
            }
            ("/health" | "/leader", Some(shared)) if shared.keyspace.write_refusal().is_some() => {
                unavailable("writes are refused; see the log\n")
            }
            ("/health" | "/leader", Some(shared)) if let Some(member) = &shared.member => {
                let view = member.view();
                match view.leader.and(view.member(view.me)) {
                    None => unavailable("not in touch with a leader\n"),
                    Some(_) if path == "/leader" && !view.leads() => {
                        unavailable("not the leader\n")
                    }
                    Some(own) if !own.is_voter || member.is_catching_up() => {
                        unavailable("catching up\n")
                    }
                    Some(_) => ok("ok\n"),
                }
            }
            ("/health" | "/leader" | "/live", _) => ok("ok\n"),
            ("/metrics", Some(shared)) => {
                let shared = Arc::clone(shared);
                let text = metrics::render(move |page| figures::fill(page, &shared));
                HttpResponse { media_type: metrics::MEDIA_TYPE, ..ok(text) }
            }
            _ => HttpResponse::text(
                "404 Not Found",
                "there are /metrics, /health, /leader and /live\n",
            ),
        }
    }
}

fn ok(body: impl Into<String>) -> HttpResponse {
    HttpResponse::text("200 OK", body)
}
