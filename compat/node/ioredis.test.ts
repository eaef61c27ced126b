import assert from "node:assert/strict";
import { once } from "node:events";
import { after, beforeEach, test } from "node:test";
import { type ChainableCommander, Redis } from "ioredis";
import { oneTo, server, swapScript, users, usersAndNeighbours } from "./fixtures.js";

const client = new Redis(server);
const other = client.duplicate();
beforeEach(() => client.flushall());
after(() => Promise.all([client.quit(), other.quit()]));

async function replies(commands: ChainableCommander): Promise<unknown[] | undefined> {
  return (await commands.exec())?.map(([error, reply]) => error ?? reply);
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

for (const protocol of [2, 3] as const) {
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
