//! The scripts that the server keeps.

use skipkv_testkit::{Connection, start};

#[test]
fn every_worker_knows_a_script_until_it_is_flushed() {
    let server = start(&["--threads", "3"]);
    let mut clients = [(); 3].map(|()| Connection::to(server.addr()));
    let sha = clients[0].ask("SCRIPT LOAD 'return ARGV[1]'").to_string();
    let run = format!("EVALSHA {} 0 hello", sha.to_uppercase());
    clients.iter_mut().for_each(|client| client.check(&format!("{run} => hello")));
    clients[1].check("SCRIPT FLUSH => OK");
    clients.iter_mut().for_each(|client| client.check(&format!("{run} => -NOSCRIPT...")));
}

#[test]
fn a_flood_of_scripts_pushes_out_neither_loaded_nor_busy_ones() {
    let server = start(&[]);
    let mut db = Connection::to(server.addr());
    let loaded = db.ask("SCRIPT LOAD 'return 1'").to_string();
    let [busy, idle] = ["return 2", "return 3"].map(|script| {
        db.eval(script);
        db.eval(&format!("return redis.sha1hex('{script}')"))
    });
    for thousand in 0..22 {
        db.ask_all((0..1000).map(|n| format!("EVAL 'return {thousand}, {n}' 0")));
        db.check(&format!("EVALSHA {busy} 0 => :2"));
    }
    assert_eq!(db.info("number_of_cached_scripts"), "10000");
    db.check(&format!("SCRIPT EXISTS {loaded} {busy} {idle} => [:1, :1, :0]"));
    db.check(&format!("EVALSHA {idle} 0 => -NOSCRIPT..."));
}

#[test]
fn large_scripts_are_bounded_in_bytes_even_if_loaded() {
    let server = start(&[]);
    let mut db = Connection::to(server.addr());
    let text = "x".repeat(3 << 20);
    let load = |n| db.ask_words(&["SCRIPT", "LOAD", &format!("return {n}, '{text}'")]).to_string();
    let shas: Vec<_> = (0..23).map(load).collect();
    assert!(db.info("used_memory_scripts").parse::<usize>().unwrap() <= 64 << 20);
    db.check(&format!("EVALSHA {} 0 => -NOSCRIPT...\n EVALSHA {} 0 => :22", shas[0], shas[22]));
}
