import assert from "node:assert/strict";
import { once } from "node:events";
import { after, beforeEach, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { type ChainableCommander, Redis } from "ioredis";
import { oneTo, server, swapScript, users, usersAndNeighbours } from "./fixtures.js";

const client = new Redis(server);
const other = client.duplicate();
beforeEach(() => client.flushall());
after(() => Promise.all([client.quit(), other.quit()]));

async function replies(commands: ChainableCommander): Promise<unknown[] | undefined> {
  return (await commands.exec())?.map(([error, reply]) => error ?? reply);
}

/** The reply to CHANGES: a cursor, and changes that each start with their revision. */
type Changes = [string, [number, ...unknown[]][]];

async function untilBlocked(): Promise<void> {
  for (let tries = 0; !/blocked_clients:1\b/.test(await client.info("clients")); tries++) {
    assert(tries < 6000, "no client blocked");
    await sleep(10);
  }
}

test("ioredis connects", async () => {
  assert.match(await client.info(), /server_name:skipkv/);
  assert.equal(client.status, "ready");
});

test("ioredis pipelines", async () => {
  const pipeline = client.pipeline(oneTo(5000).map(() => ["incr", "count"]));
  assert.deepEqual(await replies(pipeline), oneTo(5000));
});

test("ioredis runs a transaction", async () => {
  const transaction = client.multi().set("10", "ten").incr("9").call("RANGE", "-", "+");
  assert.deepEqual(await replies(transaction), ["OK", 1, ["9", "10"]]);
});

test("ioredis learns that a watched key has changed", async () => {
  await client.watch("balance");
  await other.set("balance", "theirs");
  assert.equal(await client.multi().set("balance", "ours").exec(), null);
  assert.equal(await client.get("balance"), "theirs");
});

test("ioredis scans a prefix in order", async () => {
  await client.mset(usersAndNeighbours);
  assert.deepEqual((await client.scanStream({ match: "user:*" }).toArray()).flat(), users);
});

test("ioredis calls RANGE", async () => {
  await client.mset({ 9: "nine", 42: "answer", 100: "hundred" });
  const reply = await client.call("RANGE", "[1", "(100", "WITHVALUES");
  assert.deepEqual(reply, ["9", "nine", "42", "answer"]);
});

test("ioredis is told that its cursor is too old", async () => {
  const [cursor] = (await client.call("PREFIXCHANGES", "user:")) as Changes;
  // More than the --history-size that .ci/clients sets.
  await Promise.all(oneTo(64).map(() => client.set("user:1", Buffer.alloc(64 << 10))));
  await assert.rejects(client.call("PREFIXCHANGES", "user:", "AFTER", cursor), /COMPACTED/);
});

test("ioredis waits for a job", async () => {
  assert.deepEqual(await other.call("POP", "[job:", "(job;", "BLOCK", 10), []);
  const job = other.call("POP", "[job:", "(job;", "WITHVALUES", "BLOCK", 60_000);
  await untilBlocked();
  await client.set("job:1", "work");
  assert.deepEqual(await job, ["job:1", "work"]);
  assert.equal(await client.dbsize(), 0);
});

for (const protocol of [2, 3] as const) {
  test(`ioredis lists a prefix, follows it and resumes in RESP${protocol}`, async (t) => {
    const connect = (): Redis => {
      const reader = new Redis({ ...server, protocol });
      t.after(() => reader.disconnect());
      return reader;
    };
    const poll = async (reader: Redis, cursor: string): Promise<Changes> => {
      const options = ["AFTER", cursor, "BLOCK", 60_000, "WITHVALUES"];
      return (await reader.call("PREFIXCHANGES", "user:", ...options)) as Changes;
    };
    await client.mset({ "user:1": "Ada", zebra: "" });
    const first = connect();
    const start = first.multi().call("PREFIX", "user:", "WITHVALUES");
    const listed = await replies(start.call("PREFIXCHANGES", "user:"));
    const [listing, [cursor, none]] = listed as [string[], Changes];
    assert.deepEqual([listing, none], [["user:1", "Ada"], []]);

    const woken = poll(first, cursor);
    await untilBlocked();
    await client.set("zebra", "elsewhere");
    await client.set("user:2", "Grace");
    const [next, changes] = await woken;
    const revision = changes[0][0];
    assert.deepEqual(changes, [[revision, "set", "user:2", "Grace", null]]);

    first.disconnect();
    await client.multi().append("user:1", " L").del("user:2").exec();
    const [, missed] = await poll(connect(), next);
    const later = missed[0][0];
    assert(later > revision);
    assert.deepEqual(missed, [
      [later, "patch", "user:1", 3, " L"],
      [later, "del", "user:2"],
    ]);
  });

  test(`ioredis runs a script in RESP${protocol}`, async (t) => {
    const caller = new Redis({ ...server, protocol });
    t.after(() => caller.disconnect());
    const sha = String(await caller.script("LOAD", swapScript));
    assert.deepEqual(await caller.evalsha(sha, 1, "key", "old"), [null, 3]);
    assert.deepEqual(await caller.eval(swapScript, 1, "key", "newer"), ["old", 5]);
    await assert.rejects(caller.evalsha("0".repeat(40), 0), /NOSCRIPT/);
  });

  test(`ioredis subscribes in RESP${protocol}`, async (t) => {
    const subscriber = new Redis({ ...server, protocol });
    t.after(() => subscriber.disconnect());
    const [channel, pattern] = [`ioredis:${protocol}`, `io*:${protocol}`];
    await subscriber.subscribe(channel);
    await subscriber.psubscribe(pattern);
    const received = Promise.all([once(subscriber, "message"), once(subscriber, "pmessage")]);
    assert.equal(await client.publish(channel, "hello"), 2);
    assert.deepEqual(await received, [
      [channel, "hello"],
      [pattern, channel, "hello"],
    ]);
    await subscriber.unsubscribe();
    await subscriber.punsubscribe();
    assert.equal(await subscriber.publish(channel, "unheard"), 0);
  });
}
