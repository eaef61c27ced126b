//! What is sent again and what never is, against members that answer as each test says.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use futures_util::TryStreamExt;
use skipkv_client::{Client, Error, Event, Feed, Options, Pipeline, Reply, Result};
use skipkv_testkit::{Closed, LEADER, assert_says, mock};

use super::start;

const READONLY: &str =
    "-READONLY You can't write against a read only replica. The leader is at 127.0.0.1:0\r\n";
const CLUSTERDOWN: &str = "-CLUSTERDOWN there is no majority\r\n";
const OK: &str = "+OK\r\n";

/// A follower's reply to `ROLE`.
fn follower_of(leader: &str) -> String {
    let (host, port) = leader.split_once(':').unwrap();
    format!("*5\r\n$5\r\nslave\r\n${}\r\n{host}\r\n:{port}\r\n+connected\r\n:0\r\n", host.len())
}

struct Member {
    addr: String,
    heard: Arc<Mutex<Vec<String>>>,
}

impl Member {
    fn new(mut answer: impl FnMut(&str) -> String + Send + 'static) -> Self {
        let heard = Arc::<Mutex<Vec<_>>>::default();
        let log = heard.clone();
        let addr = mock(move |request| {
            if request == "INFO replication" {
                return "$14\r\ncluster_id:1\r\n\r\n".into();
            }
            log.lock().unwrap().push(request.to_owned());
            answer(request)
        });
        Self { addr, heard }
    }

    fn leader() -> Self {
        Self::new(|request| if request == "ROLE" { LEADER } else { OK }.into())
    }

    /// It refuses `SET` and scripts.
    fn following(leader: &str) -> Self {
        let role = follower_of(leader);
        Self::new(move |request| match request.split(' ').next().unwrap() {
            "ROLE" => role.clone(),
            "SET" | "EVAL" | "EVALSHA" => READONLY.into(),
            "EXEC" => "-EXECABORT Transaction discarded because of previous errors.\r\n".into(),
            "GET" => "$3\r\nold\r\n".into(),
            _ => OK.into(),
        })
    }

    /// Its requests so far, other than `ROLE` and `INFO`.
    fn heard(&self) -> Vec<String> {
        self.heard.lock().unwrap().iter().filter(|request| *request != "ROLE").cloned().collect()
    }
}

fn pipeline(requests: &[&str]) -> Pipeline {
    let mut pipeline = Pipeline::new();
    for request in requests {
        pipeline.raw(request.split(' '));
    }
    pipeline
}

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(outcome: Result<T>, code: &str) {
    assert!(matches!(&outcome, Err(Error::Server(text)) if text.starts_with(code)), "{outcome:?}");
}

/// Two members. The first leads until it gets a write, which it answers with `last_words`.
fn failing_over(last_words: fn() -> String) -> (Member, Member, Options) {
    let deposed = Arc::new(AtomicBool::new(false));
    let role = |leads| if leads { LEADER.into() } else { follower_of("?:0") };
    let flag = deposed.clone();
    let old = Member::new(move |request| match request {
        "ROLE" => role(!flag.load(SeqCst)),
        _ => {
            flag.store(true, SeqCst);
            last_words()
        }
    });
    let new = Member::new(move |request| match request {
        "ROLE" => role(deposed.load(SeqCst)),
        _ => OK.into(),
    });
    let options = Options::new(format!("{},{}", old.addr, new.addr));
    (old, new, options)
}

#[tokio::test]
async fn one_server_is_asked_nothing_of_ours() -> Result<()> {
    let replica =
        Member::new(|_| "-READONLY You can't write against a read only replica.\r\n".into());
    assert_refused(Client::connect(&replica.addr).await?.set("a", 1).await, "READONLY");
    assert_eq!(*replica.heard.lock().unwrap(), ["SET a 1"]);
    Ok(())
}

#[tokio::test]
async fn the_leader_is_found_past_members_that_are_frozen_or_down() -> Result<()> {
    let frozen = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let (down, leader) = (Closed::new(), Member::leader());
    let follower = Member::following(&leader.addr);
    let addrs = format!("{}, {},{}", frozen.local_addr().unwrap(), down.addr, follower.addr);
    let client = Options::new(addrs).timeout(None).connect().await?;
    // A client must go on working in a task of its own.
    tokio::spawn(async move { { client }.set("a", 1).await }).await.unwrap()?;
    assert_eq!((follower.heard().len(), leader.heard()), (0, vec!["SET a 1".into()]));
    Ok(())
}

#[tokio::test]
async fn a_list_with_a_bad_address_or_nobody_there_is_an_error() {
    let (one, other) = (Closed::new(), Closed::new());
    for list in [format!("{},", one.addr), format!("{},localhost", one.addr)] {
        assert!(matches!(Client::connect(list).await, Err(Error::Invalid(_))));
    }
    let list = format!("{},{}", one.addr, other.addr);
    let outcome = Options::new(&list).failover_timeout(Duration::ZERO).connect().await;
    assert!(matches!(outcome, Err(Error::Connect { addr, .. }) if addr == list));
}

#[tokio::test]
async fn addresses_of_different_clusters_are_refused_whichever_answers_first() {
    let (ours, single) = (Member::leader(), start(&[]));
    let follower_in = |info: &'static str| {
        mock(move |request| match request {
            "ROLE" => follower_of("?:0"),
            _ => {
                thread::sleep(Duration::from_millis(10));
                format!("${}\r\n{info}\r\n", info.len())
            }
        })
    };
    for other in [follower_in("cluster_id:2\r\n"), single.addr().to_string()] {
        let refusal = Client::connect(format!("{},{other}", ours.addr)).await.unwrap_err();
        assert!(matches!(refusal, Error::Invalid(_)), "{refusal}");
        assert_says(refusal, &["different clusters", &ours.addr, &other]);
    }
    assert_eq!(ours.heard().len(), 0);
    // A member that waits to be added is of no cluster yet.
    Client::connect(format!("{},{}", ours.addr, follower_in("cluster_id:\r\n"))).await.unwrap();
}

#[tokio::test]
async fn a_pipeline_is_sent_again_from_its_first_refusal() -> Result<()> {
    let leader = Member::leader();
    let mut client = Client::connect(&Member::following(&leader.addr).addr).await?;
    let requests = ["GET a", "SCRIPT LOAD x", "SET a 1", "GET a", "EVALSHA x 0"];
    let replies: Vec<_> = client.run(&pipeline(&requests)).await?.into_iter().collect();
    assert_eq!(replies[0], Reply::Bytes("old".into()));
    assert_eq!(replies[1..], vec![Reply::Status("OK".into()); 4]);
    assert_eq!(leader.heard(), requests[1..]);
    Ok(())
}

#[tokio::test]
async fn nothing_is_sent_again_if_a_later_command_had_an_effect() -> Result<()> {
    let leader = Member::leader();
    let mut client = Client::connect(&Member::following(&leader.addr).addr).await?;
    assert_refused(client.run(&pipeline(&["SET a 1", "PUBLISH c m"])).await?.check(), "READONLY");
    client.raw(["PING"]).await?;
    assert_eq!(leader.heard(), ["PING"]);
    Ok(())
}

#[tokio::test]
async fn a_transaction_is_sent_again_whole_or_not_at_all() -> Result<()> {
    let leader = Member::leader();
    let follower = Member::following(&leader.addr);
    let whole = ["MULTI", "GET a", "SET a 1", "EXEC"];
    Client::connect(&follower.addr).await?.run(&pipeline(&whole)).await?.check()?;
    assert_eq!(leader.heard(), whole);

    for opening in ["MULTI", "WATCH a"] {
        let mut client = Client::connect(&follower.addr).await?;
        client.raw(opening.split(' ')).await?;
        assert_refused(client.set("a", 2).await, "READONLY");
        assert_refused(client.run(&pipeline(&whole)).await?.check(), "READONLY");
    }
    let mut client = Client::connect(&follower.addr).await?;
    let guarded = pipeline(&["WATCH a", "GET a", "MULTI", "SET a 2", "EXEC"]);
    assert_refused(client.run(&guarded).await?.check(), "READONLY");
    assert_eq!(leader.heard(), whole);
    Ok(())
}

#[tokio::test]
async fn the_new_connection_is_set_up_like_the_old() -> Result<()> {
    let leader = Member::leader();
    let options = Options::new(Member::following(&leader.addr).addr).password("one").database(1);
    let mut client = options.connect().await?;
    client
        .run(&pipeline(&["SELECT 2", "AUTH two", "SELECT 3", "CLIENT SETNAME n"]))
        .await?
        .check()?;
    client.run(&pipeline(&["SET a 1", "SELECT 4", "SET a 2"])).await?.check()?;
    let setup = ["AUTH one", "SELECT 1", "AUTH two", "SELECT 3", "CLIENT SETNAME n"];
    assert_eq!(leader.heard(), [&setup[..], &["SET a 1", "SELECT 4", "SET a 2"]].concat());
    Ok(())
}

#[tokio::test]
async fn a_member_that_refuses_the_password_names_nobody() {
    let (stranger, down) = (Member::leader(), Closed::new());
    let role = follower_of(&stranger.addr);
    let member = Member::new(move |request| match request {
        "ROLE" => role.clone(),
        _ => "-WRONGPASS no\r\n".into(),
    });
    let options = Options::new(format!("{},{}", member.addr, down.addr)).password("secret");
    assert_refused(options.connect().await, "WRONGPASS");
    assert_eq!(stranger.heard().len(), 0);
}

#[tokio::test]
async fn a_script_cannot_make_up_a_refusal() -> Result<()> {
    let (server, stranger, down) = (start(&[]), Member::leader(), Closed::new());
    let script = "redis.call('INCR', KEYS[1]) return redis.error_reply(ARGV[1])";
    let moved = format!("READONLY no. The leader is at {}", stranger.addr);
    let mut runs = 0;
    for addrs in [server.addr().to_string(), format!("{},{}", server.addr(), down.addr)] {
        let mut client = Client::connect(addrs).await?;
        for error in [&moved, "CLUSTERDOWN no", "UNCERTAIN no"] {
            assert_refused(client.eval(script, ["runs"], [error]).await, error);
            runs += 1;
            assert_eq!(client.incr_by("runs", 0).await?, runs);
        }
    }
    assert_eq!(stranger.heard.lock().unwrap().len(), 0);
    Ok(())
}

#[tokio::test]
async fn a_write_that_did_not_run_goes_to_the_next_leader() -> Result<()> {
    let (_old, new, options) = failing_over(|| CLUSTERDOWN.into());
    options.connect().await?.set("a", 1).await?;
    assert_eq!(new.heard(), ["SET a 1"]);
    Ok(())
}

#[tokio::test]
async fn a_write_whose_fate_is_unknown_is_never_sent_again() -> Result<()> {
    type Case = (fn() -> String, fn(&Error) -> bool);
    let frozen = || loop {
        thread::park();
    };
    let cases: [Case; 3] = [
        (|| "-UNCERTAIN deposed\r\n".into(), |error| error.to_string().starts_with("UNCERTAIN")),
        (String::new, |error| matches!(error, Error::Io(_))),
        (frozen, |error| matches!(error, Error::Timeout(_))),
    ];
    for (last_words, is_expected) in cases {
        let (old, new, options) = failing_over(last_words);
        let mut client = options.timeout(None).connect().await?;
        let error = client.set("a", 1).await.unwrap_err();
        assert!(is_expected(&error), "{error:?}");
        client.set("b", 2).await?;
        assert_eq!([old.heard(), new.heard()], [["SET a 1"], ["SET b 2"]]);
    }
    Ok(())
}

#[tokio::test]
async fn a_refusal_before_a_lost_connection_is_handed_over_and_not_sent_again() -> Result<()> {
    let leader = Member::leader();
    let role = follower_of(&leader.addr);
    let member = Member::new(move |request| match request {
        "ROLE" => role.clone(),
        "SET a 1" => CLUSTERDOWN.into(),
        _ => String::new(),
    });
    let (mut client, mut replies) = (Client::connect(&member.addr).await?, Vec::new());
    let keep = |reply| {
        replies.push(reply);
        Ok(())
    };
    let outcome = client.run_each(&pipeline(&["SET a 1", "SET b 2"]), keep).await;
    assert!(matches!((outcome, &replies[..]), (Err(Error::Io(_)), [Reply::Error(_)])));
    assert_eq!(leader.heard().len(), 0);
    Ok(())
}

#[tokio::test]
async fn without_a_leader_the_refusal_is_the_reply_and_a_member_still_answers() -> Result<()> {
    let down = Closed::new();
    // The second says that it leads, but never gets a majority.
    for role in [follower_of("?:0"), LEADER.into()] {
        let member = Member::new(move |request| match request {
            "ROLE" => role.clone(),
            "MEMBER LIST" => OK.into(),
            _ => CLUSTERDOWN.into(),
        });
        let options = Options::new(format!("{},{}", member.addr, down.addr));
        let mut client = options.failover_timeout(Duration::from_secs(2)).connect().await?;
        assert_refused(client.set("a", 1).await, "CLUSTERDOWN");
        client.raw(["MEMBER", "LIST"]).await?;
    }
    Ok(())
}

#[tokio::test]
async fn a_follower_of_changes_outlasts_the_loss_of_a_majority() -> Result<()> {
    let mut refusals = 2;
    let member = Member::new(move |request| match request.split(' ').next().unwrap() {
        "CONFIG" => "*2\r\n$9\r\nkey-order\r\n$5\r\nbytes\r\n".into(),
        _ if refusals > 0 => {
            refusals -= 1;
            CLUSTERDOWN.into()
        }
        _ => "*2\r\n$4\r\nnext\r\n*0\r\n".into(),
    });
    let client = Options::new(member.addr).failover_timeout(Duration::ZERO).connect().await?;
    let mut events = client.follow(Feed::prefix("").after("first")).await?;
    for _ in 0..2 {
        assert!(matches!(events.try_next().await?, Some(Event::Interrupted(Error::Server(_)))));
    }
    assert!(matches!(events.try_next().await?, Some(Event::Cursor(cursor)) if cursor == "next"));
    Ok(())
}
