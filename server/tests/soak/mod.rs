//! Every command, expiry, snapshots and dropped connections together, for `SOAK_SECONDS` (3 unless
//! set). Each reply is checked against a model, as are the change feed and the data at the end and
//! after a restart. Memory must stay flat. With `SOAK_MEMBERS`, the server leads a cluster of that many.

mod model;

use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use rand::RngExt;
use rand::seq::SliceRandom;
use skipkv_testkit::{Connection, Mirror, Page, Port, Process, eventually};

use model::{COMMANDS, Model, Step, list, number};

/// One client works under each. The first two make keys that sort as numbers.
const PREFIXES: [&str; 4] = ["1", "2", "job:", "user:"];
/// Between a client's rounds, which keeps the whole run to a fraction of one core.
const REST: Duration = Duration::from_millis(80);
const ACCOUNTS: u32 = 8;
const SAMPLES: u32 = 20;

#[test]
fn the_data_stays_right_and_memory_flat() {
    let seconds = std::env::var("SOAK_SECONDS").map_or(3, |text| text.parse().unwrap());
    let (length, folder) = (Duration::from_secs(seconds), tempfile::tempdir().unwrap());
    let members = std::env::var("SOAK_MEMBERS").map_or(0, |text| text.parse().unwrap());
    let raft_ports = Vec::from_iter((0..members).map(|_| Port::claim()));
    let mut commands = commands(folder.path(), &raft_ports);
    let mut servers: Vec<_> = commands.iter_mut().map(Process::spawn).collect();
    let leads = |server: &Process| Connection::to(server.addr).info("role") == "master";
    eventually(|| servers.iter().any(leads));
    let leader = servers.iter().position(leads).unwrap();
    let (server, mut command) = (servers.remove(leader), commands.remove(leader));
    let mut followers: Vec<_> = servers.iter().map(|server| Connection::to(server.addr)).collect();
    let (addr, mut operator) = (server.addr, Connection::to(server.addr));
    operator.check("add a => :1\nflushdb => OK\nadd b => :1\nflushall => OK");
    operator.ask_all((0..ACCOUNTS).map(|account| format!("set account:{account} 0")));

    let mut subscriber = Connection::to(addr);
    subscriber.ask("psubscribe round*");

    let ends = Instant::now() + length;
    let clients: Vec<_> = (PREFIXES.into_iter().zip(0..))
        .map(|(prefix, seed)| thread::spawn(move || work(addr, Model::new(prefix, seed), ends)))
        .collect();
    let mut resident = vec![Vec::new(); 1 + followers.len()];
    for left in (0..SAMPLES).rev() {
        sleep((ends - length / SAMPLES * left).saturating_duration_since(Instant::now()));
        look_around(&mut operator);
        subscriber.send_bytes(b"*1\r\n$4\r\nping\r\n");
        while subscriber.read().unwrap().texts()[0] != "pong" {}
        for (server, sizes) in [&mut operator].into_iter().chain(&mut followers).zip(&mut resident)
        {
            sizes.push(server.stat("resident_bytes"));
            assert_accounts_balance(server);
        }
        let sizes = Vec::from_iter(resident.iter().map(|sizes| sizes[sizes.len() - 1] >> 10));
        let (commands, keys) = (operator.stat("commands"), operator.stat("keys"));
        println!("{commands} commands, {keys} keys, {sizes:?} KiB");
    }
    let models: Vec<_> = clients.into_iter().map(|client| client.join().unwrap()).collect();

    drop(subscriber);
    eventually(|| operator.stat("connections") == 1);
    assert_data(&mut operator, &models);
    followers.iter_mut().for_each(|follower| assert_data(follower, &models));
    assert_every_command_ran(&mut operator);
    println!("{}", operator.ask("stats"));
    resident.iter_mut().for_each(|sizes| assert_flat(sizes, length));

    operator.send_bytes(b"shutdown\n");
    let (status, logs) = server.wait();
    assert!(status.success() && !logs.contains("panicked"), "{logs}");
    let restarted = Process::spawn(&mut command);
    assert_data(&mut Connection::to(restarted.addr), &models);
}

/// How to start the single server, or each member.
fn commands(folder: &Path, raft_ports: &[Port]) -> Vec<Command> {
    let members = raft_ports.len();
    let listed = (1..).zip(raft_ports).map(|(id, port)| format!("{id}={}", port.addr));
    let cluster = listed.collect::<Vec<_>>().join(",");
    let command = |id: usize| {
        let mut command = Process::command();
        command.args(["--port", "0", "--threads", "2", "--data-dir"]);
        // The history must be full early on, or its growth would look like a leak.
        command.arg(folder.join(id.to_string())).args(["--history-size", "2MiB"]);
        if members > 0 {
            command.args(["--member-id", &id.to_string(), "--cluster", &cluster]);
        }
        command
    };
    (1..=members.max(1)).map(command).collect()
}

fn work(addr: SocketAddr, mut model: Model, ends: Instant) -> Model {
    let (mut client, mut commands) = (Connection::to(addr), COMMANDS.to_vec());
    let mut follower = Connection::to(addr);
    let mut mirror =
        Mirror::start(&mut follower, &format!("PREFIX {}", model.prefix), true).unwrap();
    for round in 0.. {
        commands.shuffle(&mut model.random);
        let (alone, together) = commands.split_at(model.random.random_range(0..commands.len()));
        let mut steps: Vec<_> = alone.iter().map(|command| model.step(command)).collect();
        // Every other round has a short transaction, which locks only a few keys.
        let queued = together.iter().take(if round % 2 == 0 { usize::MAX } else { 3 });
        if round % 3 == 0 {
            check_script(&mut client, &steps)
        } else {
            check(&mut client, &steps)
        }
        steps = queued.map(|command| model.step(command)).collect();
        check_transaction(&mut client, &model.any_key(), &steps);
        transfer(&mut client, &mut model);
        let_keys_expire(&mut client, &mut model, round);
        check_mirror(&mut follower, &mut mirror, &model);
        hand_over(&mut client, &mut follower, model.prefix);
        if round % 4 == 0 {
            drop_mid_request(addr, &mut model);
        }
        sleep(REST);
        if Instant::now() > ends {
            break;
        }
    }
    model
}

fn check(client: &mut Connection, steps: &[Step]) {
    let replies = client.ask_all(steps.iter().map(|(request, _)| request));
    steps.iter().zip(&replies).for_each(|(step, reply)| assert_reply(step, reply.to_string()));
}

fn assert_reply((request, expected): &Step, reply: String) {
    let right = match expected.strip_suffix("...") {
        Some(start) => reply.starts_with(start) && !reply.starts_with(":-"),
        None => reply == *expected,
    };
    assert!(right, "{request:.200} gave {reply:.500}, not {expected:.500}");
}

/// Runs the steps in one script, which declares no key.
fn check_script(client: &mut Connection, steps: &[Step]) {
    const SCRIPT: &str = "local replies = {} for at, line in ipairs(ARGV) do \
        local words = {} for word in line:gmatch('%S+') do words[#words + 1] = word end \
        replies[at] = redis.pcall(unpack(words)) end \
        redis.call('publish', 'rounds', #replies) return replies";
    let requests = steps.iter().map(|(request, _)| request.as_str());
    let replies =
        client.ask_words(&Vec::from_iter(["eval", SCRIPT, "0"].into_iter().chain(requests)));
    assert_eq!(replies.items().len(), steps.len());
    steps.iter().zip(replies.texts()).for_each(|(step, reply)| assert_reply(step, reply));
}

fn check_transaction(client: &mut Connection, watched: &str, steps: &[Step]) {
    let (watch, requests) = (format!("watch {watched}"), steps.iter().map(|step| step.0.as_str()));
    let replies = client.ask_all([&watch, "multi"].into_iter().chain(requests).chain(["exec"]));
    let replies = replies.last().unwrap().texts();
    assert_eq!(replies.len(), steps.len());
    steps.iter().zip(replies).for_each(|(step, reply)| assert_reply(step, reply));
}

/// The accounts are the keys that all clients contend for. They always add up to 0.
fn transfer(client: &mut Connection, model: &mut Model) {
    let [from, to] = [(); 2].map(|()| model.random.random_range(0..ACCOUNTS));
    let (take, give) = (format!("decr account:{from}"), format!("incr account:{to}"));
    client.ask_all(["multi", &take, &give, "exec"]);
    assert_accounts_balance(client);
}

fn assert_accounts_balance(client: &mut Connection) {
    let entries = client.ask("prefix account: withvalues").texts();
    assert_eq!(entries.len(), 2 * ACCOUNTS as usize);
    assert_eq!(entries.chunks(2).map(|entry| entry[1].parse::<i64>().unwrap()).sum::<i64>(), 0);
}

/// One modelled key, which is gone by the next round, and new keys that no one touches again.
fn let_keys_expire(client: &mut Connection, model: &mut Model, round: u64) {
    let key = model.any_key();
    let found = model.entries.remove(&key).is_some();
    let mut steps = vec![(format!("pexpire {key} 1"), number(u8::from(found)))];
    steps.extend((1..6).map(|n| {
        (format!("set brief:{}:{round}:{n} {round:0200} px {}", model.prefix, 50 * n), "OK".into())
    }));
    check(client, &steps);
}

/// The feed alone gives what the model has, and the keys that are about to expire.
fn check_mirror(follower: &mut Connection, mirror: &mut Mirror, model: &Model) {
    mirror.audit(follower).unwrap();
    let lasting = mirror.entries.iter().filter(|(_, entry)| !entry.expires_within(60_000));
    let mirrored = lasting.map(|(key, entry)| (&key[..], &entry.value[..], entry.expiry.is_some()));
    let modelled = (model.entries.iter())
        .map(|(key, entry)| (key.as_bytes(), entry.value.as_bytes(), entry.expires));
    assert!(mirrored.eq(modelled), "the mirror of {} differs from the model", model.prefix);
}

/// A consumer waits for a job, and a reader for the news of it.
fn hand_over(producer: &mut Connection, consumer: &mut Connection, prefix: &str) {
    let (job, cursor) = (format!("queue:{prefix}"), producer.cursor());
    let changes = format!("changes {job} {job} after {cursor} limit 1 block 0");
    consumer.send_all([changes, format!("pop {job} {job} block 0")]).unwrap();
    producer.check(&format!("add {job} => :1"));
    assert_eq!(Page::of(&consumer.read().unwrap()).text(), format!("set {job}"));
    assert_eq!(consumer.next_reply(), list([job]));
}

/// None of these may change anything or leave anything behind.
fn drop_mid_request(addr: SocketAddr, model: &mut Model) {
    let (prefix, key) = (model.prefix, model.any_key());
    let unfinished = match model.random.random_range(0..6) {
        0 => format!("delprefix {prefix}"),
        1 => format!("*3\r\n$3\r\nset\r\n${}\r\n{key}\r\n$60000\r\n{:50000}", key.len(), ""),
        2 => format!("watch {key}\nmulti\ndelprefix {prefix}\nexec"),
        3 => format!("pop none none block 0\ndelprefix {prefix}\n"),
        4 => "prefixchanges none block 0\n".into(),
        _ => "range - + withvalues\n".into(),
    };
    Connection::to(addr).send_bytes(unfinished.as_bytes());
}

/// The commands that do not work on keys, a snapshot among them.
fn look_around(operator: &mut Connection) {
    Connection::to(operator.socket().peer_addr().unwrap()).check(
        "hello 2 => [server, skipkv...
         auth default any => OK
         select 1 => OK
         set moved 1 => OK
         randomkey => moved
         memory usage moved => :...
         incrbyfloat moved 0.5 => 1.5
         setbit bits 9 1 => :0
         bitop not bits bits => :2
         getbit bits 9 => :0
         bitpos bits 0 => :9
         del bits => :1
         pop bits bits block 1 => []
         move moved 2 => :1
         select 2 => OK
         flushdb => OK
         select 0 => OK
         client list => id=...
         ping => PONG
         echo a => a
         time => [...
         info => # Server...
         help => [...
         command count => :...
         config get port => [port...
         config set timeout 0 => OK
         role => [master...
         member help => [...
         readonly => OK
         readwrite => OK
         latency latest => []
         slowlog get => [...
         script flush => OK
         eval_ro 'return 1' 0 => :1
         evalsha e0e1f9fabfc9d4800c877a703b823ac0578ff8db 0 => :1
         evalsha_ro e0e1f9fabfc9d4800c877a703b823ac0578ff8db 0 => :1
         pubsub numpat => :1
         subscribe a => [subscribe, a, :1]
         punsubscribe => [punsubscribe, nil, :1]
         unsubscribe => [unsubscribe, a, :0]
         dbsize => :...
         multi => OK
         flushall => QUEUED
         discard => OK
         unwatch => OK
         backup help => [...
         save => OK
         lastsave => :...
         bgsave => Background saving started
         reset => RESET
         quit => OK",
    );
}

fn assert_data(client: &mut Connection, models: &[Model]) {
    let keys = models.iter().map(|model| model.entries.len()).sum::<usize>() + ACCOUNTS as usize;
    eventually(|| client.stat("keys") == keys as i64);
    assert_accounts_balance(client);
    for Model { prefix, entries, .. } in models {
        let all = list(entries.iter().flat_map(|(key, entry)| [key, &entry.value]));
        let mut steps = vec![(format!("prefix {prefix} withvalues"), all)];
        steps.extend(entries.iter().map(|(key, entry)| {
            (format!("ttl {key}"), if entry.expires { ":..." } else { ":-1" }.into())
        }));
        check(client, &steps);
    }
}

/// Compares the medians of the second and last quarters.
fn assert_flat(resident: &mut [i64], length: Duration) {
    // In a short run the data and the allocator's pages are still filling up.
    let allowed = if length.as_secs() < 300 { 32 << 20 } else { 4 << 20 };
    let quarters = resident.chunks_mut(SAMPLES as usize / 4);
    let medians: Vec<_> = quarters.map(|all| *all.select_nth_unstable(all.len() / 2).1).collect();
    assert!(medians[3] - medians[1] <= allowed, "memory grew: {medians:?}");
}

fn assert_every_command_ran(client: &mut Connection) {
    let (names, stats) = (client.ask("command list").texts(), client.ask("stats").texts());
    for name in names.iter().filter(|name| !name.contains('|') && *name != "shutdown") {
        assert!(stats.contains(&format!("cmd_{name}")), "{name} never ran");
    }
}
