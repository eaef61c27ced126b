//! The manual says what the server does.

use skipkv_testkit::{Connection, start};

fn page(name: &str) -> String {
    std::fs::read_to_string(format!("{}/../docs/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

/// Each example gets a fresh server, with the flags that follow its opening fence and the scripts
/// that are shown before it.
#[test]
fn the_examples_for_redis_users_give_the_replies_shown() {
    let pages = ["from-redis.md", "scripts.md", "changes.md"].map(page).concat();
    let mut scripts = Vec::new();
    let examples: Vec<_> = pages.split("```").skip(1).step_by(2).collect();
    assert!(!examples.is_empty());
    for example in examples {
        let (fence, text) = example.split_once('\n').unwrap();
        if fence == "lua" {
            scripts.push(text);
            continue;
        }
        let server = start(&fence.split(' ').skip(1).collect::<Vec<_>>());
        let mut db = Connection::to(server.addr());
        scripts.iter().for_each(|script| drop(db.ask_words(&["SCRIPT", "LOAD", script])));
        check_example(&mut db, text);
    }
}

/// A reply with `$cursor` may have any cursor there, and later requests use that one.
fn check_example(db: &mut Connection, text: &str) {
    let mut cursor = String::new();
    for line in text.lines() {
        let shown = line.split_once(" => ").and_then(|(request, reply)| {
            Some((request.replace("$cursor", &cursor), reply.split_once("$cursor")?))
        });
        let Some((request, (before, after))) = shown else {
            db.check(line);
            continue;
        };
        let reply = db.ask(&request).to_string();
        let found = reply.strip_prefix(before).and_then(|rest| rest.strip_suffix(after));
        cursor = found.filter(|found| !found.contains(' ')).expect(&reply).into();
    }
}

#[test]
fn the_differences_from_redis_are_as_listed() {
    let server = start(&[]);
    let mut db = Connection::to(server.addr());
    db.check(
        r#"
        scan 7 => -ERR invalid cursor: it is unknown or too old...
        scan "" => -ERR invalid cursor
        scan -0 => -ERR invalid cursor
        set gone soon pxat 1 => OK
        dbsize => :0
        mset b 1 A 2 => OK
        keys "[a-\xff]" => [b]
        expire b 1 "a\x00\x1b\xffz" => -ERR Unsupported option a  �z
        hello 3 setname early auth nobody wrong => -WRONGPASS...
        client getname => nil
        client kill user default => -ERR syntax error
        command list filterby pattern * => -ERR wrong number of arguments...
        shutdown abort => -ERR syntax error
        lastsave => -ERR this server keeps its data in memory only...
        mset "" empty => OK
        "#,
    );
    assert_eq!(db.ask("keys **").texts(), ["", "A", "b"]);
}
