use skipkv_client::{Error, Pipeline, Reply, Result, Script};

use super::{connect, start};

const NONE: [&str; 0] = [];
const ADD: &str = "return redis.call('INCRBY', KEYS[1], ARGV[1])";
const GET: &str = "return redis.call('GET', KEYS[1])";

#[track_caller]
fn refused<T: std::fmt::Debug>(outcome: Result<T>, cause: &str) {
    assert!(matches!(&outcome, Err(Error::Server(text)) if text.contains(cause)), "{outcome:?}");
}

#[tokio::test]
async fn script_commands() -> Result<()> {
    let server = start(&[]);
    let mut client = connect(&server).await;
    assert_eq!(client.eval(ADD, ["n"], [2]).await?, Reply::Integer(2));
    let (add, get) = (client.script_load(ADD).await?, client.script_load(GET).await?);
    assert_eq!(add, Script::new(ADD).sha1());
    assert_eq!(client.eval_sha(&add, ["n"], [3]).await?, Reply::Integer(5));
    assert_eq!(client.eval_sha_ro(&get, ["n"], NONE).await?, Reply::Bytes("5".into()));
    refused(client.eval_ro(ADD, ["n"], [1]).await, "read-only");
    refused(client.eval_sha_ro(&add, ["n"], [1]).await, "read-only");
    assert_eq!(client.script_exists([&add, &"0".repeat(40)]).await?, [true, false]);
    client.script_flush().await?;
    refused(client.eval_sha(&add, ["n"], [1]).await, "NOSCRIPT");
    refused(client.script_kill().await, "NOTBUSY");
    Ok(())
}

#[tokio::test]
async fn a_script_runs_once_whether_or_not_the_server_has_it() -> Result<()> {
    let server = start(&[]);
    let (mut client, add) = (connect(&server).await, Script::new(ADD));
    for sum in [1, 2] {
        assert_eq!(client.run_script(&add, ["n"], [1]).await?, Reply::Integer(sum));
    }
    let stats = client.stats().await?;
    assert_eq!([&stats["cmd_eval"], &stats["cmd_evalsha"]], ["1", "2"]);

    client.script_flush().await?;
    refused(client.run_script(&add.clone().read_only(), ["n"], [1]).await, "read-only");
    let failing = Script::new("redis.call('INCR', 'n') return redis.error_reply('NOSCRIPT own')");
    refused(client.run_script(&failing, NONE, NONE).await, "own");
    refused(client.run_script(&failing, NONE, NONE).await, "own");

    client.script_flush().await?;
    let mut both = Pipeline::new();
    both.run_script(&add, ["n"], [10]);
    let sum = both.eval_sha(add.sha1(), ["n"], [100]);
    assert_eq!(client.transaction(&both).await?.unwrap().get(sum)?, Reply::Integer(114));
    assert_eq!(client.run(&both).await?.get(sum)?, Reply::Integer(224));
    Ok(())
}

#[tokio::test]
async fn a_script_s_reply_may_be_deep_and_of_any_type() -> Result<()> {
    let server = start(&[]);
    let mut client = connect(&server).await;
    let mut deep = Pipeline::new();
    let reply = deep.eval("local t = 1 for i = 1, 128 do t = {t} end return t", NONE, NONE);
    let expected = (0..128).fold(Reply::Integer(1), |inner, _| Reply::Array(vec![inner]));
    assert_eq!(client.transaction(&deep).await?.unwrap().get(reply)?, expected);

    client.raw(["HELLO", "3"]).await?;
    let source = "redis.setresp(3) return {{double = -1/0}, true, {big_number = '123'}}";
    let kinds =
        [Reply::Double("-inf".into()), Reply::Boolean(true), Reply::BigNumber("123".into())];
    assert_eq!(client.eval(source, NONE, NONE).await?, Reply::Array(kinds.into()));
    Ok(())
}
