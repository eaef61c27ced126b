//! One client's two connections: to skipkv and to Redis.

use std::net::SocketAddr;

use super::agreement::Rules;
use super::wire::{Frame, Request, Wire};

/// A request, and the two replies to it.
pub type Difference = String;

pub struct Twins {
    pub ours: Wire,
    pub theirs: Wire,
    rules: Rules,
    /// The requests that the reply to `EXEC` will answer.
    queued: Vec<Request>,
}

impl Twins {
    pub fn to(skipkv: SocketAddr, redis: SocketAddr, rules: Rules) -> Twins {
        Twins { ours: Wire::to(skipkv), theirs: Wire::to(redis), rules, queued: Vec::new() }
    }

    /// Sends the requests to both servers, and gives Redis's replies if skipkv's agree.
    pub fn compare(&mut self, requests: &[Request]) -> Result<Vec<Frame>, Difference> {
        self.ours.send(requests);
        self.theirs.send(requests);
        let replies: Vec<_> =
            requests.iter().map(|_| (self.ours.read(), self.theirs.read())).collect();
        for (request, (ours, theirs)) in requests.iter().zip(&replies) {
            if theirs.head == b"+QUEUED" && ours == theirs {
                self.queued.push(request.clone());
            } else if request.keyword(0) == "exec" && theirs.is_array() && ours.head == theirs.head
            {
                for (index, (ours, theirs)) in ours.items.iter().zip(&theirs.items).enumerate() {
                    self.check(&self.queued[index], ours, theirs)?;
                }
            } else {
                self.check(request, ours, theirs)?;
            }
            if request.keyword(0) == "multi" && theirs.head == b"+OK" {
                self.queued.clear();
            }
        }
        Ok(replies.into_iter().map(|(_, theirs)| theirs).collect())
    }

    fn check(&self, request: &Request, ours: &Frame, theirs: &Frame) -> Result<(), Difference> {
        if self.rules.agree(request, ours, theirs) {
            return Ok(());
        }
        Err(format!("{request}\n  skipkv: {ours}\n  Redis:  {theirs}"))
    }

    /// Follows each server's cursors to the end. `scan` is a request with the cursor 0.
    pub fn compare_whole_scan(&mut self, scan: &Request, pattern: &[u8]) -> Result<(), Difference> {
        let [ours, theirs] = [&mut self.ours, &mut self.theirs].map(|wire| {
            let (mut request, mut keys) = (scan.clone(), Vec::new());
            loop {
                let page = wire.ask(request.clone()).items;
                keys.extend_from_slice(&page[1].items);
                request.0[1].clone_from(&page[0].body);
                if request.0[1] == b"0" {
                    return keys;
                }
            }
        });
        if self.rules.same_keys(pattern, &ours, &theirs) {
            return Ok(());
        }
        Err(format!("{scan}, to its end: {} keys against {}", ours.len(), theirs.len()))
    }
}
