import assert from "node:assert/strict";
import { after, beforeEach, test } from "node:test";
import { createClient, WatchError } from "redis";
import { oneTo, server, users, usersAndNeighbours } from "./fixtures.js";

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
