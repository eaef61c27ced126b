//! Sending a member many requests on one connection, without waiting for each response.
//!
//! The receiver stops reading while it holds much, so TCP limits what is in flight.

use std::future::pending;
use std::io;
use std::ops::ControlFlow::{self, Break, Continue};
use std::pin::pin;
use std::time::Duration;

use futures_util::{FutureExt, Stream, StreamExt, stream};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout_at};

use super::peers::{Peer, Peers};
use super::timing::Timing;
use super::wire::{Connection, Request, Response};

/// What a member has said of the oldest request that it has not answered.
#[expect(clippy::large_enum_variant, reason = "a box would cost each append an allocation")]
pub enum Reply<T> {
    Working,
    /// The tag that the request was sent with, and its response.
    Final(T, Response),
}

impl Peer {
    /// Queues a small request at once, on a connection that such calls share. `None` is a failure.
    pub fn call_pipelined(
        &self,
        request: Request,
    ) -> impl Future<Output = Option<Response>> + use<> {
        let (sender, response) = oneshot::channel();
        self.calls.lock().push_back((request, sender));
        self.has_calls.notify_one();
        response.map(Result::ok)
    }

    async fn next_call(&self) -> (Request, oneshot::Sender<Response>) {
        loop {
            let call = self.calls.lock().pop_front();
            match call {
                Some(call) => return call,
                None => self.has_calls.notified().await,
            }
        }
    }
}

impl Peers {
    /// Sends all the `requests`, and shows `heed` the replies until it breaks off or all are answered.
    ///
    /// It fails if the member owes a response and says nothing for the time that `stall_time` gives.
    pub async fn pipeline<T, B>(
        &self,
        (peer, mut connection): (&Peer, Connection),
        requests: impl Stream<Item = io::Result<(Request, T)>>,
        stall_time: fn(&Timing) -> Duration,
        mut heed: impl FnMut(Reply<T>) -> io::Result<ControlFlow<B>>,
    ) -> io::Result<Option<B>> {
        let (sent, mut unanswered) = mpsc::unbounded_channel();
        let outcome = {
            let (mut reader, mut writer) = connection.split();
            let send = async {
                let mut requests = pin!(requests);
                while let Some(next) = requests.next().await {
                    let (request, tag) = next?;
                    let _ = sent.send(tag);
                    writer.send(&self.envelope(request)).await?;
                }
                drop(sent);
                pending().await
            };
            let receive = async {
                let mut oldest = unanswered.recv().await;
                let mut heard_at = Instant::now();
                while let Some(tag) = oldest.take() {
                    let deadline = || heard_at + stall_time(&self.timing);
                    let reply = match timeout_at(deadline(), reader.receive()).await {
                        Ok(Ok(Response::Working)) => {
                            oldest = Some(tag);
                            Reply::Working
                        }
                        Ok(response) => Reply::Final(tag, response?),
                        // The time grows if the member has turned out to be in a slow sync.
                        Err(_) if Instant::now() < deadline() => {
                            oldest = Some(tag);
                            continue;
                        }
                        Err(_) => return Err(io::ErrorKind::TimedOut.into()),
                    };
                    if let Break(end) = heed(reply)? {
                        return Ok(Some(end));
                    } else if oldest.is_none() {
                        oldest = unanswered.recv().await;
                    }
                    heard_at = Instant::now();
                }
                Ok(None)
            };
            tokio::select! {
                biased;
                failed = send => failed,
                received = receive => received,
            }
        };
        match &outcome {
            Ok(None) => peer.keep(connection),
            Ok(Some(_)) if unanswered.is_empty() => peer.keep(connection),
            Ok(Some(_)) => {}
            Err(_) => peer.drop_idle(),
        }
        outcome
    }

    /// Carries a member's [pipelined calls](Peer::call_pipelined).
    pub async fn keep_calling(&self, peer: &Peer) {
        loop {
            let first = peer.next_call().await;
            if let Ok(connection) = self.take_connection(peer).await {
                let later = stream::repeat(()).then(|()| peer.next_call());
                let calls = stream::iter([first]).chain(later).map(Ok);
                let deliver = |reply: Reply<oneshot::Sender<Response>>| {
                    if let Reply::Final(caller, response) = reply {
                        let _ = caller.send(response);
                    }
                    Ok(Continue::<()>(()))
                };
                let _ =
                    self.pipeline((peer, connection), calls, Timing::answer_time, deliver).await;
            }
            peer.calls.lock().clear();
        }
    }
}
