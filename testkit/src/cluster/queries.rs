//! Asking the members, and waiting for them. On a busy machine an election can come at any time, so
//! these ask again where a client would.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::time::Instant;

use super::{Cluster, Id};
use crate::{Connection, DEADLINE, Reply, pause, until};

/// The value of each database and key.
pub type Data = BTreeMap<(usize, String), Vec<u8>>;

/// The fields of each member in `MEMBER LIST`.
pub type MemberList = BTreeMap<Id, BTreeMap<String, String>>;

const DATABASES: usize = 16;

/// Whether it is an error that starts with one of these words.
pub fn has_code(reply: &Reply, codes: &[&str]) -> bool {
    matches!(reply, Reply::Error(text) if codes.iter().any(|code| text.starts_with(code)))
}

fn is_setback(reply: &Reply) -> bool {
    has_code(reply, &["READONLY", "CLUSTERDOWN", "UNCERTAIN"])
}

impl Cluster {
    pub fn try_connect(&self, id: Id) -> io::Result<Connection> {
        let mut connection = Connection::try_to(self[id].addr())?;
        connection.socket().set_read_timeout(Some(DEADLINE))?;
        if let Some(password) = self.password {
            connection.try_ask_all([format!("AUTH {password}")])?;
        }
        Ok(connection)
    }

    #[track_caller]
    pub fn connect(&self, id: Id) -> Connection {
        self.try_connect(id).unwrap()
    }

    /// One try, on a new connection.
    pub fn try_ask(&self, id: Id, request: &str) -> Option<Reply> {
        self.try_connect(id).ok()?.try_ask_all([request]).ok()?.pop()
    }

    /// `None` unless each request was served.
    fn try_ask_all(&self, id: Id, requests: &[impl AsRef<str>]) -> Option<Vec<Reply>> {
        let replies = self.try_connect(id).ok()?.try_ask_all(requests).ok()?;
        (!replies.iter().any(is_setback)).then_some(replies)
    }

    /// Asks one member until it serves the request.
    #[track_caller]
    pub fn read(&self, id: Id, request: &str) -> Reply {
        self.read_all(id, &[request]).remove(0)
    }

    #[track_caller]
    pub fn read_all(&self, id: Id, requests: &[impl AsRef<str>]) -> Vec<Reply> {
        let what = format!("member {id} serves {:.99}", requests[0].as_ref());
        until(&what, || self.try_ask_all(id, requests))
    }

    /// Has the leader run requests that are safe to repeat, and that must not fail.
    #[track_caller]
    pub fn write(&self, requests: &[impl AsRef<str>]) {
        let what = format!("a leader serves {:.99}", requests[0].as_ref());
        let replies = until(&what, || self.try_ask_all(self.find_leader(&[])?, requests));
        assert_eq!(replies.iter().find(|reply| matches!(reply, Reply::Error(_))), None);
    }

    /// Sets a key to a value of `len` bytes.
    #[track_caller]
    pub fn fill(&self, db: usize, key: &str, len: usize) {
        let script = format!("redis.call('SET', KEYS[1], string.rep('x', {len}))");
        self.write(&[format!("SELECT {db}"), format!("EVAL {script:?} 1 {key}")]);
    }

    /// Sends the leader a request until it says `OK`, or `is_done` finds that an earlier try worked.
    #[track_caller]
    pub(super) fn insist(&self, request: &str, is_done: impl Fn() -> bool) {
        until(&format!("{request} works"), || {
            let reply = self.try_ask(self.find_leader(&[])?, request);
            let reply = reply.map_or("no reply".into(), |reply| reply.to_string());
            self.note(format!("{request}: {reply}"));
            (reply == "OK" || is_done()).then_some(())
        });
    }

    /// A field of `INFO replication`.
    pub fn info(&self, id: Id, field: &str) -> Option<String> {
        let text = self.try_ask(id, "INFO replication")?.to_string();
        text.lines().find_map(|line| Some(line.strip_prefix(field)?.strip_prefix(':')?.into()))
    }

    pub fn number(&self, id: Id, field: &str) -> Option<u64> {
        self.info(id, field).map(|text| text.parse().unwrap())
    }

    #[track_caller]
    pub fn term(&self, id: Id) -> u64 {
        until("a member tells its term", || self.number(id, "raft_term"))
    }

    pub fn member_list(&self, id: Id) -> Option<MemberList> {
        let text = |reply: &Reply| match reply {
            Reply::Integer(number) => number.to_string(),
            other => other.to_string(),
        };
        let list = self.try_ask_all(id, &["MEMBER LIST"])?.remove(0);
        let members = list.items().iter().map(|member| {
            let pairs = member.items().chunks(2).map(|pair| (text(&pair[0]), text(&pair[1])));
            let fields = BTreeMap::from_iter(pairs);
            (fields["id"].parse().unwrap(), fields)
        });
        Some(members.collect())
    }

    pub fn leads(&self, id: Id) -> bool {
        let role = self[id].is_awake().then(|| self.try_ask(id, "ROLE")).flatten();
        role.is_some_and(|role| role.to_string().starts_with("[master,"))
    }

    /// The member with the latest term among those that say they lead.
    pub fn find_leader(&self, except: &[Id]) -> Option<Id> {
        let claimants = self.members.keys().filter(|&&id| !except.contains(&id) && self.leads(id));
        claimants.copied().max_by_key(|&id| self.number(id, "raft_term"))
    }

    #[track_caller]
    pub fn leader(&self) -> Id {
        until("a member leads", || self.find_leader(&[]))
    }

    #[track_caller]
    pub fn leader_addr(&self) -> String {
        self[self.leader()].addr().to_string()
    }

    #[track_caller]
    pub fn follower_addr(&self) -> String {
        let leader = self.leader();
        self[self.awake().find(|&id| id != leader).unwrap()].addr().to_string()
    }

    /// Every voter's address for clients, with commas between them.
    pub fn addr_list(&self) -> String {
        Vec::from_iter(self.voters.iter().map(|&id| self[id].addr().to_string())).join(",")
    }

    #[track_caller]
    pub fn successor(&self, old: Id) -> Id {
        let new = until("another member leads", || self.find_leader(&[old]));
        self.note(format!("{new} leads"));
        new
    }

    /// Waits until all the voters that are awake serve reads under one leader, and gives it.
    #[track_caller]
    pub fn settle(&self) -> Id {
        until("the members agree on a leader", || {
            let leader = self.find_leader(&[]).filter(|id| self.voters.contains(id))?;
            let follows = |id| {
                self.number(id, "raft_leader") == Some(leader)
                    && self.try_ask_all(id, &["EXISTS nothing"]).is_some()
            };
            self.awake().all(follows).then_some(leader)
        })
    }

    /// The leader and the two followers of a settled cluster of three.
    #[track_caller]
    pub fn roles(&self) -> [Id; 3] {
        let leader = self.settle();
        let [first, second] = self.others(&[leader]).try_into().unwrap();
        [leader, first, second]
    }

    fn awake(&self) -> impl Iterator<Item = Id> {
        self.voters.iter().copied().filter(|&id| self[id].is_awake())
    }

    #[track_caller]
    pub fn data(&self, id: Id) -> Data {
        let requests =
            (0..DATABASES).flat_map(|db| [format!("SELECT {db}"), "RANGE - + WITHVALUES".into()]);
        let replies = self.read_all(id, &Vec::from_iter(requests));
        let pairs = replies.chunks(2).enumerate().flat_map(|(db, replies)| {
            let pairs = replies[1].items().chunks(2);
            pairs.map(move |pair| ((db, pair[0].to_string()), pair[1].bytes().into()))
        });
        pairs.collect()
    }

    /// The data, which must be the same on all the voters that are awake.
    #[track_caller]
    pub fn same_data(&self) -> Data {
        let (ids, began) = (Vec::from_iter(self.awake()), Instant::now());
        loop {
            let first = self.data(ids[0]);
            let mut copies = ids[1..].iter().map(|&id| (id, self.data(id)));
            let Some((id, other)) = copies.find(|(_, other)| *other != first) else { return first };
            // A write whose client has given up may land between the reads.
            let is_moving = self.data(ids[0]) != first && began.elapsed() < DEADLINE;
            assert!(
                is_moving,
                "members {} and {id} differ:\n{}",
                ids[0],
                differences(&first, &other)
            );
            pause(15);
        }
    }
}

fn differences(first: &Data, second: &Data) -> String {
    let keys = BTreeSet::from_iter(first.keys().chain(second.keys()));
    let lines = keys.into_iter().filter(|key| first.get(key) != second.get(key)).map(|key| {
        let show =
            |data: &Data| data.get(key).map_or("nil".into(), |v| v.escape_ascii().to_string());
        format!("{key:?}: {:.60} and {:.60}\n", show(first), show(second))
    });
    lines.take(20).collect()
}
