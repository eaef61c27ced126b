//! Sends the same requests to skipkv and to Redis 7.0, and compares the replies.
//!
//! `DIFFERENTIAL_SEEDS=1000..9000` runs other seeds than the usual ones.

mod agreement;
mod floats;
mod generator;
mod pubsub;
mod scripts;
mod twins;
mod wire;

use std::ops::Range;
use std::time::Instant;

use skipkv_collections::BACKENDS;
use skipkv_server::Server;
use skipkv_testkit::Redis;

use agreement::Rules;
use generator::Generator;
use twins::{Difference, Twins};
use wire::Request;

const PIPELINES_PER_SEED: usize = 100;

fn seeds() -> Range<u64> {
    skipkv_testkit::seeds("DIFFERENTIAL_SEEDS", 0..400)
}

fn start_redis(flags: &[&str]) -> Redis {
    let redis = Redis::start(flags);
    assert!(redis.log().contains("version=7.0."), "the replies to match are Redis 7.0's");
    redis
}

fn connect(skipkv: &Server, redis: &Redis) -> Twins {
    Twins::to(skipkv.addr(), redis.addr, Rules { numeric_order: true, began: Instant::now() })
}

fn requests(script: &str) -> Vec<Request> {
    script.split([';', '\n']).filter(|line| !line.trim().is_empty()).map(Request::of).collect()
}

#[track_caller]
fn assert_none(differences: &[Difference]) {
    let first = differences[..differences.len().min(40)].join("\n");
    assert!(differences.is_empty(), "{} differences:\n{first}", differences.len());
}

/// Goes on past a difference, to show them all.
#[track_caller]
fn assert_same_replies(twins: &mut Twins, script: &str) {
    let differences = requests(script).into_iter().filter_map(|one| twins.compare(&[one]).err());
    assert_none(&differences.collect::<Vec<_>>());
}

/// What the random requests came to, to show that they reach more than errors.
#[derive(Debug, Default)]
struct Tally {
    replies: usize,
    errors: usize,
    transactions_run: usize,
    watches_broken: usize,
}

/// Two clients take turns on the same keys, one starting in RESP2 and one in RESP3.
fn play(seed: u64, mut clients: [Twins; 2], tally: &mut Tally) -> Result<(), Difference> {
    let mut generator = Generator::new(seed);
    clients[1].compare(&requests("flushall; hello 3"))?;
    for _ in 0..PIPELINES_PER_SEED {
        let pipeline = generator.pipeline();
        let replies = clients[generator.below(2)].compare(&pipeline)?;
        for (request, reply) in pipeline.iter().zip(replies) {
            let is_exec = request.keyword(0) == "exec";
            tally.replies += 1;
            tally.errors += usize::from(reply.head.starts_with(b"-"));
            tally.transactions_run += usize::from(is_exec && !reply.items.is_empty());
            tally.watches_broken +=
                usize::from(is_exec && matches!(&reply.head[..], b"*-1" | b"_"));
        }
    }

    // Reading every key also makes Redis drop the expired ones, which its DBSIZE would count.
    let mut audit = requests("reset");
    for db in [15, 1, 0] {
        audit.extend(requests(&format!("select {db}")));
        for key in &generator.keys {
            audit.extend(
                ["get", "pexpiretime"].map(|name| Request(vec![name.into(), key.to_vec()])),
            );
            audit.push(Request(vec!["memory".into(), "usage".into(), key.to_vec()]));
        }
        audit.extend(requests("keys *; dbsize"));
    }
    clients[0].compare(&audit)?;
    (0..5).try_for_each(|_| {
        let scan = generator.expand("scan 0 match PATTERN count 1|2|7");
        clients[0].compare_whole_scan(&scan, &scan.0[3])
    })
}

#[test]
#[ignore = "needs redis-server"]
fn random_requests_get_the_same_replies() {
    let redis = start_redis(&[]);
    let mut servers = Vec::new();
    for backend in BACKENDS {
        for order in ["numeric", "bytes"] {
            let flags = ["--backend", backend.name, "--key-order", order, "--threads", "2"];
            servers.push((skipkv_testkit::start(&flags), backend.name, order));
        }
    }
    let (mut tally, mut differences) = (Tally::default(), Vec::new());
    for seed in seeds() {
        let (server, backend, order) = &servers[seed as usize % servers.len()];
        let rules = Rules { numeric_order: *order == "numeric", began: Instant::now() };
        let clients = [(); 2].map(|()| Twins::to(server.addr(), redis.addr, rules));
        if let Err(difference) = play(seed, clients, &mut tally) {
            differences.push(format!("seed {seed}, {backend}, {order}: {difference}"));
        }
    }
    println!("{tally:?}");
    assert_none(&differences);
    assert!(tally.errors < tally.replies / 3);
    assert!(tally.transactions_run.min(tally.watches_broken) > tally.replies / 200);
}

#[test]
#[ignore = "needs redis-server"]
fn each_command_breaks_a_watch_when_it_does_in_redis() {
    let (skipkv, redis) = (skipkv_testkit::start(&[]), start_redis(&[]));
    let (mut watcher, mut writer) = (connect(&skipkv, &redis), connect(&skipkv, &redis));
    let states = ["del k", "set k 1", "set k ''", "set k 1 exat 4102444800", "set k 1 pxat 1"];
    let writes = requests(
        "get k; set k 1; set k 1 nx; set k 1 xx; set k 1 pxat 1; set k 1 keepttl; setnx k 1
         getset k 1; getdel k; getex k; getex k persist; getex k exat 4102444800; getex k exat 1
         mset k 1; msetnx k 1 other 1; append k ''; setrange k 0 ''; setrange k 0 1; incrby k 0
         del k; unlink k; rename k k; rename k new; rename other k; renamenx other k
         renamenx k other; expireat k 4102444800; expireat k 4102444800 gt; expire k -1; persist k
         flushall; flushdb async; keys *; set other 2; move k 1; move other 1
         incrbyfloat k 0; incrbyfloat k x; setbit k 7 1; setbit k 7 0; setbit k 8 0; bitcount k
         bitop or k k; bitop or k missing; bitop not new k; copy other k; copy other k replace
         copy k new; copy other k db 1; touch k; randomkey",
    );
    let mut differences = Vec::new();
    for state in states {
        for write in &writes {
            let outcome = watcher
                .compare(&requests(&format!("flushall; set other 1; {state}; watch k")))
                .and_then(|_| writer.compare(std::slice::from_ref(write)))
                .and_then(|_| watcher.compare(&requests("multi; get k; exec")));
            differences.extend(outcome.err().map(|found| format!("{state}, {write}: {found}")));
        }
    }
    assert_none(&differences);
    assert_same_replies(
        &mut watcher,
        "flushall; set k 1; watch k; select 1; set k 2; flushdb; multi; get k; exec
         watch k; select 0; move k 1; multi; exec",
    );
}

#[test]
#[ignore = "needs redis-server"]
fn a_password_is_asked_for_in_the_same_way() {
    let password = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&password, "secret").unwrap();
    let skipkv = skipkv_testkit::start(&["--password-file", password.path().to_str().unwrap()]);
    let redis = start_redis(&["--requirepass", "secret"]);
    assert_same_replies(
        &mut connect(&skipkv, &redis),
        "ping; get k; get; nothing; client nothing; multi; exec; discard; hello; hello 3; hello 4
         auth; auth wrong; auth ''; auth a b c; auth nobody secret; auth DEFAULT secret; reset
         hello 3 auth default wrong; hello 3 auth default; get k
         auth secret; get k; client getname; auth wrong; get k; reset; get k
         hello 3 auth default secret setname late; get k; client getname
         multi; reset; exec; auth default secret; exec; quit",
    );
}

#[test]
#[ignore = "needs redis-server"]
fn the_server_commands_answer_in_the_same_way() {
    let (skipkv, redis) = (skipkv_testkit::start(&[]), start_redis(&[]));
    let script = "config; config get; config nothing; config get nothing; config get maxmemory
         config get save; config get appendonly; config get maxmemory-pol* nothing
         config get databases databases
         config help x; info nothing; time x; dbsize x; slowlog; slowlog nothing; slowlog get 0
         slowlog get -2; slowlog get x; slowlog len x; slowlog reset; slowlog reset x
         command nothing; command count x; command info nothing; command docs nothing
         command getkeys; command getkeys get; command getkeys mset a 1 b; client; client help x
         client kill; client kill nowhere; client kill id 0; client kill id 999999 skipme
         client list x; client list id; client list id 999999; client list type
         role; role x; memory; memory help x; memory usage; readonly x; readwrite x
         config set; config set timeout; config set timeout 1 x; config set nothing 1
         config set timeout x nothing 1; config set DATABASES 1; config set timeout 1 TIMEOUT 2
         config set TIMEOUT -1; config set timeout 2147483648; config set timeout 1.5
         config set slowlog-log-slower-than -2; config set slowlog-log-slower-than ''
         config set maxmemory -1; config set maxmemory 1.5gb; config set maxmemory 1tb
         config set maxmemory +1g; config set maxmemory '1 g'; config set maxmemory 1gib
         config set maxmemory 9000000b; config get maxmemory; config set maxmemory 9000K
         config get maxmemory; config set maxmemory 9000kb; config get maxmemory
         config set maxmemory 09m; config get maxmemory; config set maxmemory 9Mb
         config get maxmemory; config set maxmemory 9g; config get maxmemory
         config set maxmemory 9GB maxmemory-policy Volatile-LRU timeout 900
         config set timeout 5 maxmemory x; config get maxmemory; config get maxmemory-policy
         config get timeout; config set slowlog-log-slower-than -1; config get slowlog-log-sl*
         multi; config set maxmemory 0 maxmemory-policy noeviction; config get maxmemory; exec
         shutdown nothing; multi; shutdown; exec; multi; exec x; exec";
    for protocol in ["hello 2", "hello 3"] {
        assert_same_replies(&mut connect(&skipkv, &redis), &format!("{protocol}; {script}"));
    }
}

#[test]
#[ignore = "needs redis-server"]
fn commands_have_the_same_arity_key_positions_and_categories() {
    let (skipkv, redis) = (skipkv_testkit::start(&[]), start_redis(&[]));
    let mut twins = connect(&skipkv, &redis);
    let (mut own, mut differences) = (Vec::new(), Vec::new());
    for name in twins.ours.ask(Request::of("command list")).items {
        let name = String::from_utf8(name.body).unwrap();
        let [ours, theirs] = [&mut twins.ours, &mut twins.theirs].map(|wire| {
            let info = wire.ask(Request::of(&format!("command info {name}"))).items.remove(0).items;
            let has = |flag: &str| info[2].items.iter().any(|found| found.head == flag.as_bytes());
            let numbers = || [1, 3, 4, 5].map(|field| info[field].integer().unwrap());
            // What is fast differs between the two servers.
            let categories = || {
                let all = info[6].items.iter().map(|name| String::from_utf8_lossy(&name.head));
                let compared = all.filter(|name| name != "+@fast" && name != "+@slow");
                compared.map(String::from).collect::<std::collections::BTreeSet<_>>()
            };
            let flags = ["+write", "+denyoom", "+no_auth"];
            (!info.is_empty()).then(|| (numbers(), flags.map(has), categories()))
        });
        match theirs {
            None => own.push(name),
            // Our COMMAND LIST takes no FILTERBY. Redis leaves PUBSUB HELP out of @pubsub.
            Some(_) if ours == theirs || name == "command|list" || name == "pubsub|help" => {}
            Some(_) => differences.push(format!("{name}: {ours:?} against {theirs:?}")),
        }
    }
    assert_none(&differences);
    let expected = "add remove contains range prefix count pop delrange delprefix changes \
                    prefixchanges delifeq stats help member backup client|setinfo member|list \
                    member|found member|add member|remove member|lead member|verify member|help \
                    backup|start backup|next backup|help";
    assert_eq!(own.join(" "), expected);
}
