import assert from "node:assert/strict";
import { after, beforeEach, test } from "node:test";
import { createClient, WatchError } from "redis";
import { oneTo, server, swapScript, users, usersAndNeighbours } from "./fixtures.js";

const client = await createClient({ socket: server }).connect();
const other = await client.duplicate().connect();
beforeEach(() => client.flushAll());
after(() => Promise.all([client.close(), other.close()]));

test("node-redis connects", async () => {
  assert.match(await client.info(), /server_name:skipkv/);
  const id = await client.clientId();
  assert((await client.clientList()).some((each) => each.id === id));
  assert((await client.command()).some((command) => command.name === "range"));
});

test("node-redis pipelines", async () => {
  assert.deepEqual(await Promise.all(oneTo(5000).map(() => client.incr("count"))), oneTo(5000));
});

test("node-redis runs a transaction", async () => {
  const transaction = client.multi().set("10", "ten").incr("9").addCommand(["RANGE", "-", "+"]);
  assert.deepEqual(await transaction.exec(), ["OK", 1, ["9", "10"]]);
});

test("node-redis learns that a watched key has changed", async () => {
  await client.watch("balance");
  await other.set("balance", "theirs");
  await assert.rejects(client.multi().set("balance", "ours").exec(), WatchError);
  assert.equal(await client.get("balance"), "theirs");
});

test("node-redis scans a prefix in order", async () => {
  await client.mSet(usersAndNeighbours);
  const found: string[] = [];
  for await (const page of client.scanIterator({ MATCH: "user:*" })) found.push(...page);
  assert.deepEqual(found, users);
});

test("node-redis calls RANGE", async () => {
  await client.mSet({ 9: "nine", 42: "answer", 100: "hundred" });
  const reply = await client.sendCommand(["RANGE", "[1", "(100", "WITHVALUES"]);
  assert.deepEqual(reply, ["9", "nine", "42", "answer"]);
});

for (const RESP of [2, 3] as const) {
  test(`node-redis runs a script in RESP${RESP}`, async (t) => {
    const caller = await createClient({ socket: server, RESP }).connect();
    t.after(() => caller.destroy());
    const sha = await caller.scriptLoad(swapScript);
    const keys = ["key"];
    assert.deepEqual(await caller.evalSha(sha, { keys, arguments: ["old"] }), [null, 3]);
    assert.deepEqual(await caller.eval(swapScript, { keys, arguments: ["newer"] }), ["old", 5]);
    await assert.rejects(caller.evalSha("0".repeat(40)), /NOSCRIPT/);
  });

  test(`node-redis subscribes in RESP${RESP}`, async (t) => {
    const subscriber = await createClient({ socket: server, RESP }).connect();
    t.after(() => subscriber.destroy());
    const channel = `node-redis:${RESP}`;
    const received: string[] = [];
    await subscriber.subscribe(channel, (message) => received.push(`channel ${message}`));
    await subscriber.pSubscribe(`node*:${RESP}`, (message) => received.push(`pattern ${message}`));
    assert.equal(await client.publish(channel, "hello"), 2);
    // The replies to these follow every message that was published before them.
    await subscriber.unsubscribe();
    await subscriber.pUnsubscribe();
    assert.deepEqual(received, ["channel hello", "pattern hello"]);
    assert.equal(await subscriber.publish(channel, "unheard"), 0);
  });
}
