//! A connection to etcd that puts, gets and watches keys.

use std::net::SocketAddr;

use anyhow::{Context, Result, ensure};

use super::grpc::{Channel, Replies};
use super::messages::{
    KeyValue, PutRequest, PutResponse, RangeRequest, RangeResponse, StatusRequest, StatusResponse,
    WatchCreateRequest, WatchRequest, WatchResponse,
};

pub struct EtcdClient(Channel);

/// What a member says of itself.
pub struct Status {
    pub leads: bool,
    /// The revision of the latest write that the member has applied.
    pub revision: i64,
}

impl EtcdClient {
    pub async fn connect(addr: SocketAddr) -> Result<EtcdClient> {
        Channel::connect(addr).await.map(EtcdClient)
    }

    /// Returns the write's revision.
    pub async fn put(&self, key: Vec<u8>, value: Vec<u8>) -> Result<i64> {
        let request = PutRequest { key, value };
        let reply: PutResponse = self.0.unary("/etcdserverpb.KV/Put", &request).await?;
        Ok(reply.header.revision)
    }

    /// A linearizable read.
    pub async fn get(&self, key: Vec<u8>) -> Result<Option<Vec<u8>>> {
        let RangeResponse { found } =
            self.0.unary("/etcdserverpb.KV/Range", &RangeRequest { key }).await?;
        Ok(found.first().map(|entry| entry.value.to_vec()))
    }

    pub async fn status(&self) -> Result<Status> {
        let StatusResponse { header, leader } =
            self.0.unary("/etcdserverpb.Maintenance/Status", &StatusRequest {}).await?;
        Ok(Status { leads: header.member_id == leader, revision: header.revision })
    }

    /// Watches the keys with a prefix, after a revision or else from now on.
    /// Returns once etcd has confirmed the watch.
    pub async fn watch(&self, prefix: &[u8], after: Option<i64>) -> Result<EtcdWatch> {
        let (key, range_end) = prefix_range(prefix);
        let start_revision = after.map_or(0, |revision| revision + 1);
        let create_request = WatchCreateRequest { key, range_end, start_revision };
        let request = WatchRequest { create_request };
        let replies = self.0.streaming("/etcdserverpb.Watch/Watch", &request).await?;
        let mut watch = EtcdWatch { replies, revision: after.unwrap_or(0) };
        ensure!(watch.response().await?.created, "etcd did not confirm a watch");
        Ok(watch)
    }
}

/// A lone zero byte is both the lowest key and, as the end of a range, no end at all.
fn prefix_range(prefix: &[u8]) -> (Vec<u8>, Vec<u8>) {
    let end = match prefix.iter().rposition(|&byte| byte < u8::MAX) {
        Some(last) => [&prefix[..last], &[prefix[last] + 1]].concat(),
        None => vec![0],
    };
    (if prefix.is_empty() { vec![0] } else { prefix.to_vec() }, end)
}

pub struct EtcdWatch {
    replies: Replies,
    /// The revision of the latest change.
    revision: i64,
}

impl EtcdWatch {
    /// Waits for the next changes, each of which must come from a `put` of its own.
    /// Dropping the future loses nothing.
    pub async fn next(&mut self) -> Result<Vec<KeyValue>> {
        let events = self.response().await?.events;
        let check = |change: KeyValue| {
            ensure!(
                change.mod_revision > self.revision,
                "check failed: a change came twice or late"
            );
            self.revision = change.mod_revision;
            Ok(change)
        };
        events.into_iter().map(|event| event.kv).map(check).collect()
    }

    async fn response(&mut self) -> Result<WatchResponse> {
        let response = self.replies.next::<WatchResponse>().await?;
        response.filter(|response| !response.canceled).context("etcd ended a watch")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_ends_at_the_first_key_without_it() {
        assert_eq!(prefix_range(b"a:"), (b"a:".into(), b"a;".into()));
        assert_eq!(prefix_range(b"a\xff"), (b"a\xff".into(), b"b".into()));
        assert_eq!(prefix_range(b""), (vec![0], vec![0]));
    }
}
