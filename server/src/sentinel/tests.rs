//! The port's answers to views that the tests make up.

use std::sync::Arc;
use std::time::Duration;

use skipkv_protocol::{Token, encode_request, read_token};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex};
use tokio::sync::watch;
use tokio::task::{JoinHandle, yield_now};
use tokio::time::{sleep, timeout};

use super::events::Observer;
use super::{QUEUED_EVENTS, Sentinel, SentinelConnection, subscriptions};
use crate::cluster::{MemberView, View};
use crate::config::Address;

const FIND: &str = "SENTINEL GET-MASTER-ADDR-BY-NAME shop";
/// No test waits this long.
const FOR_EVER: Duration = Duration::from_secs(3600);
const A_MOMENT: Duration = Duration::from_millis(50);

/// Member 1's view of three voters on the hosts `h1` to `h3`.
fn view(leader: Option<u64>, unreachable: &[u64]) -> View {
    let members =
        (1..=3).map(|id| MemberView { is_reachable: !unreachable.contains(&id), ..member(id) });
    View { me: 1, term: 7, leader, members: members.collect() }
}

fn member(id: u64) -> MemberView {
    let at = |port| Address { host: format!("h{id}"), port };
    MemberView {
        id,
        address: at(3),
        client: Some(at(1)),
        sentinel_port: Some(2),
        is_voter: true,
        is_reachable: true,
        applied: 40 + id,
        lag: 0,
    }
}

struct Port {
    sentinel: Arc<Sentinel>,
    view: watch::Sender<View>,
}

struct Peer {
    stream: DuplexStream,
    task: JoinHandle<bool>,
}

impl Port {
    async fn new(first: View) -> Port {
        Port::with_times(first, FOR_EVER, FOR_EVER).await
    }

    async fn with_times(first: View, election_time: Duration, write_time: Duration) -> Port {
        let (view, views) = watch::channel(first);
        let usual = Sentinel::new("shop", None, views);
        let sentinel = Arc::new(Sentinel { election_time, write_time, ..usual });
        let observer = Arc::clone(&sentinel);
        tokio::spawn(async move { observer.observe().await });
        yield_now().await;
        Port { sentinel, view }
    }

    fn connect(&self) -> Peer {
        let ((stream, served), sentinel) = (duplex(1024), Arc::clone(&self.sentinel));
        let serve =
            async move { SentinelConnection::new(&sentinel, 9, served).serve().await.is_ok() };
        Peer { stream, task: tokio::spawn(serve) }
    }

    async fn show(&self, view: View) {
        self.view.send_replace(view);
        sleep(Duration::from_millis(1)).await;
    }
}

impl Peer {
    async fn send(&mut self, line: &str) {
        let mut request = Vec::new();
        encode_request(&mut request, &line.split(' ').collect::<Vec<_>>());
        self.stream.write_all(&request).await.unwrap();
    }

    /// One reply, as its elements with a space between them.
    async fn read(&mut self) -> String {
        let (mut elements, mut missing, mut bytes) = (Vec::new(), 1, Vec::new());
        while missing > 0 {
            let byte = timeout(Duration::from_secs(120), self.stream.read_u8()).await;
            bytes.push(byte.unwrap().unwrap());
            let Some((token, _)) = read_token(&bytes).unwrap() else { continue };
            missing += match token {
                Token::Array(len) | Token::Push(len) => len,
                Token::Map(pairs) => 2 * pairs,
                _ => 0,
            };
            missing -= 1;
            elements.push(
                String::from_utf8_lossy(match token {
                    Token::Bulk(text) => text,
                    _ => bytes.trim_ascii_end(),
                })
                .into_owned(),
            );
            bytes.clear();
        }
        elements.join(" ")
    }

    async fn ask(&mut self, line: &str) -> String {
        self.send(line).await;
        self.read().await
    }

    async fn assert_closed_by(mut self, request: &str) {
        self.send(request).await;
        let reply = self.stream.read_u8().await.ok().map(char::from);
        assert_eq!(reply, None, "{request} was answered");
    }

    /// Checks each `request => reply` line. A reply that ends in `...` need only start that way.
    async fn check(&mut self, script: &str) {
        for line in script.lines().map(str::trim).filter(|line| !line.is_empty()) {
            let (request, expected) = line.split_once(" => ").unwrap();
            let reply = self.ask(request).await.replace(&"0".repeat(39), "#");
            match expected.strip_suffix("...") {
                Some(start) => assert!(reply.starts_with(start), "{request} gave {reply}"),
                None => assert_eq!(reply, expected, "{request}"),
            }
        }
    }
}

#[tokio::test]
async fn members_are_described_as_sentinel_does() {
    let mut view = view(Some(2), &[3]);
    view.members.push(MemberView { is_voter: false, sentinel_port: None, ..member(4) });
    view.members.push(MemberView { is_voter: false, client: None, ..member(5) });
    let port = Port::new(view).await;
    let master = "name shop ip h2 port 1 runid #2 flags master role-reported master config-epoch 7 \
                  num-slaves 2 num-other-sentinels 2 quorum 2";
    let replicas = "*2 *22 name h1:1 ip h1 port 1 runid #1 flags slave role-reported slave \
                    master-link-status ok master-host h2 master-port 1 slave-priority 100 \
                    slave-repl-offset 41 *22 name h3:1 ip h3 port 1 runid #3 \
                    flags s_down,slave,disconnected role-reported slave master-link-status err...";
    let sentinels = "*2 *10 name #2 ip h2 port 2 runid #2 flags sentinel \
                     *10 name #3 ip h3 port 2 runid #3 flags s_down,sentinel,disconnected";
    let script = format!(
        "{FIND} => *2 h2 1
         SENTINEL MASTERS => *1 *20 {master}
         sentinel master shop => *20 {master}
         SENTINEL REPLICAS shop => {replicas}
         SENTINEL SLAVES shop => {replicas}
         SENTINEL SENTINELS shop => {sentinels}
         SENTINEL CKQUORUM shop => +OK 2 usable...
         SENTINEL MYID => #1
         SENTINEL HELP => *8 +SENTINEL MASTERS...
         ROLE => *2 sentinel *1 shop
         SENTINEL GET-MASTER-ADDR-BY-NAME Shop => *-1
         SENTINEL MASTER other => -ERR No such master with that name...
         SENTINEL MASTER => -ERR wrong number of arguments for 'sentinel|master' command
         SENTINEL FAILOVER shop => -ERR to change the leader...
         SENTINEL MONITOR a b 1 1 => -ERR unknown subcommand 'monitor'...
         HELLO 3 => %6 server skipkv...
         SENTINEL MASTERS => *1 %10 {master}
         SENTINEL GET-MASTER-ADDR-BY-NAME other => _"
    );
    port.connect().check(&script).await;
    let info = port.connect().ask("INFO sentinel").await;
    assert!(info.starts_with("# Sentinel\r\n"), "{info}");
    assert!(info.ends_with("name=shop,status=ok,address=h2:1,slaves=2,sentinels=3\r\n"), "{info}");
}

#[tokio::test]
async fn a_connection_is_set_up_as_on_any_redis_port() {
    let mut peer = Port::new(view(Some(2), &[])).await.connect();
    let script = "PING => +PONG
        PING a => a
        ECHO a => a
        ECHO => -ERR wrong number of arguments for 'echo' command
        GET a => -ERR unknown command 'get'...
        AUTH a => -ERR AUTH <password> called without any password...
        AUTH other a => -WRONGPASS...
        CLIENT ID => :9
        CLIENT SETINFO LIB-NAME mine => +OK
        CLIENT SETINFO COLOUR red => -ERR Unrecognized option 'colour'
        CLIENT SETNAME a\tb => -ERR Client names cannot...
        CLIENT MAINT_NOTIFICATIONS ON => -ERR unknown subcommand...
        HELLO 4 => -NOPROTO...
        HELLO 3 AUTH default => -ERR Syntax error in HELLO option 'auth'
        HELLO 3 SETNAME app => %6...
        CLIENT GETNAME => app
        RESET => +RESET
        CLIENT GETNAME => $-1
        QUIT => +OK";
    peer.check(script).await;
    assert!(peer.task.await.unwrap());
}

#[tokio::test]
async fn a_question_about_the_leader_waits_for_the_election() {
    for during in [view(None, &[]), view(Some(2), &[2])] {
        let port = Port::new(during).await;
        let mut peer = port.connect();
        for request in ["ECHO before", FIND, "ECHO after"] {
            peer.send(request).await;
        }
        let mut newcomer = port.connect();
        newcomer.send("HELLO 3").await;
        assert_eq!(peer.read().await, "before");
        sleep(A_MOMENT).await;
        port.show(view(Some(3), &[2])).await;
        assert_eq!([peer.read().await, peer.read().await], ["*2 h3 1", "after"]);
        assert!(newcomer.read().await.starts_with("%6 server skipkv"));
    }
}

#[tokio::test]
async fn with_no_leader_after_that_clients_are_closed_and_monitors_are_answered() {
    let port = Port::with_times(view(None, &[2, 3]), A_MOMENT, FOR_EVER).await;
    for request in [
        FIND,
        "SENTINEL MASTERS",
        "SENTINEL MASTER shop",
        "SENTINEL REPLICAS shop",
        "SENTINEL SLAVES shop",
        "HELLO 3",
        "HELLO 2 AUTH default any",
        "CLIENT SETINFO LIB-NAME Lettuce",
    ] {
        port.connect().assert_closed_by(request).await;
    }
    let script = "AUTH default any => +OK
        PING => +PONG
        SENTINEL SENTINELS shop => *2...
        SENTINEL CKQUORUM shop => -NOQUORUM 1 usable...";
    port.connect().check(script).await;
    assert!(port.connect().ask("INFO").await.contains("status=sdown"));
}

#[tokio::test]
async fn the_wait_counts_from_the_latest_loss_of_a_leader() {
    let port = Port::new(view(None, &[])).await;
    let mut peer = port.connect();
    *port.sentinel.leaderless_since.lock().as_mut().unwrap() -= FOR_EVER;
    port.show(view(None, &[3])).await;
    port.connect().assert_closed_by(FIND).await;

    port.show(view(Some(2), &[])).await;
    port.show(view(None, &[])).await;
    peer.send(FIND).await;
    sleep(A_MOMENT).await;
    port.show(view(Some(3), &[])).await;
    assert_eq!(peer.read().await, "*2 h3 1");
}

#[test]
fn each_change_is_published_once() {
    let mut observer = Observer::default();
    let mut look = |view: &View| -> Vec<String> {
        let events = observer.look("shop", view);
        assert!(observer.look("shop", view).is_empty());
        events.iter().map(|event| format!("{} {}", event.channel, event.text)).collect()
    };
    assert!(look(&View::default()).is_empty());
    assert_eq!(look(&view(Some(2), &[])).len(), 4);
    assert_eq!(look(&view(None, &[])), ["+sdown master shop h2 1"]);
    assert_eq!(look(&view(Some(2), &[])), ["-sdown master shop h2 1"]);
    assert_eq!(look(&view(Some(2), &[2])), ["+sdown master shop h2 1"]);
    let replicas = ["+slave slave h1:1 h1 1 @ shop h3 1", "+slave slave h2:1 h2 1 @ shop h3 1"];
    assert_eq!(
        look(&view(Some(3), &[2])),
        ["+switch-master shop h2 1 h3 1", replicas[0], replicas[1]]
    );
    assert_eq!(look(&view(Some(3), &[])), ["-sdown slave h2:1 h2 1 @ shop h3 1"]);

    let mut grown = view(Some(3), &[]);
    grown.members.push(MemberView { is_voter: false, ..member(4) });
    assert_eq!(look(&grown), [format!("+sentinel sentinel {:040} h4 2 @ shop h3 1", 4)]);
    grown.members[3].is_voter = true;
    assert_eq!(look(&grown), ["+slave slave h4:1 h4 1 @ shop h3 1"]);
    assert_eq!(look(&view(Some(3), &[])), ["+sdown slave h4:1 h4 1 @ shop h3 1"]);
}

#[tokio::test]
async fn subscribers_get_the_events_that_they_name() {
    let port = Port::new(view(Some(2), &[])).await;
    let (mut old, mut new) = (port.connect(), port.connect());
    let script = "UNSUBSCRIBE => *3 unsubscribe $-1 :0
        SUBSCRIBE +switch-master => *3 subscribe +switch-master :1
        PING => *2 pong...
        ROLE => -ERR Can't execute 'role'...";
    old.check(script).await;
    let script = "HELLO 3 => %6...
        PSUBSCRIBE [-+]sdown => >3 psubscribe [-+]sdown :1
        PING => +PONG";
    new.check(script).await;

    port.show(view(Some(3), &[2])).await;
    assert_eq!(old.read().await, "*3 message +switch-master shop h2 1 h3 1");
    assert_eq!(new.read().await, ">4 pmessage [-+]sdown +sdown slave h2:1 h2 1 @ shop h3 1");
    assert_eq!(old.ask("UNSUBSCRIBE").await, "*3 unsubscribe +switch-master :0");
    assert_eq!(new.ask("RESET").await, "+RESET");
    port.show(view(Some(2), &[])).await;
    assert_eq!([old.ask("PING").await, new.ask("PING").await], ["+PONG"; 2]);
}

#[tokio::test]
async fn subscriptions_are_limited() {
    let mut peer = Port::new(view(Some(2), &[])).await.connect();
    assert!(peer.ask(&format!("PSUBSCRIBE {}", "*".repeat(129))).await.starts_with("-ERR"));
    for count in 1..=subscriptions::MOST {
        assert!(peer.ask(&format!("SUBSCRIBE {count}")).await.ends_with(&format!(":{count}")));
    }
    peer.check("PSUBSCRIBE 1 => -ERR this port allows...\nSUBSCRIBE 1 => *3 subscribe 1...").await;
}

#[tokio::test]
async fn a_client_that_does_not_read_is_closed() {
    let mut peer = Port::with_times(view(Some(2), &[]), FOR_EVER, A_MOMENT).await.connect();
    let flood = b"SENTINEL MASTERS\n".repeat(1000);
    assert!(peer.stream.write_all(&flood).await.is_err());
    assert!(!peer.task.await.unwrap());
}

#[tokio::test]
async fn a_subscriber_that_has_missed_an_event_is_closed() {
    let port = Port::new(view(Some(2), &[])).await;
    let mut peer = port.connect();
    peer.ask("PSUBSCRIBE *").await;
    for turn in 0..QUEUED_EVENTS as u64 {
        port.show(view(Some(1 + turn % 2), &[])).await;
    }
    peer.stream.read_to_end(&mut Vec::new()).await.unwrap();
    assert!(!peer.task.await.unwrap());
}
