import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { Redis } from "ioredis";
import { createSentinel } from "redis";
import { ask, eventually, host, leader, type Member, password, startCluster } from "./cluster.js";

const sentinelsOf = (members: Member[]): { host: string; port: number }[] =>
  members.map((member) => ({ host, port: member.sentinelPort }));

/** Writes through a kill and a handover, and returns the keys that were acknowledged. */
async function writeThroughFailovers(
  members: Member[],
  set: (key: string) => Promise<unknown>,
): Promise<string[]> {
  const acknowledged: string[] = [];
  let done = false;
  const writer = (async () => {
    for (let count = 0; !done; count++) {
      const key = String(count);
      await set(key).then(
        () => acknowledged.push(key),
        () => sleep(10),
      );
    }
  })();
  const awaitWrites = (): Promise<boolean> => {
    const enough = acknowledged.length + 20;
    return eventually(async () => acknowledged.length >= enough);
  };
  try {
    await awaitWrites();
    // It is the client's first sentinel too.
    (await leader(members)).process.kill("SIGKILL");
    await awaitWrites();
    const second = await leader(members);
    const [third] = members.filter((member) => member !== second && !member.process.killed);
    await ask(second, "MEMBER", "LEAD", String(third.id));
    await leader([third]);
    await awaitWrites();
  } finally {
    done = true;
  }
  await writer;
  return acknowledged;
}

test("ioredis follows the leader and loses no write", async (context) => {
  const members = await startCluster(context);
  const db = new Redis({
    name: "skipkv",
    sentinels: sentinelsOf(members),
    password,
    sentinelPassword: password,
    sentinelCommandTimeout: 3000,
    failoverDetector: true,
    reconnectOnError: (error) => /^(READONLY|CLUSTERDOWN)/.test(error.message) && 2,
  });
  db.on("error", () => {});
  try {
    const keys = await writeThroughFailovers(members, (key) => db.set(key, key));
    assert.deepEqual(await db.mget(keys), keys);
  } finally {
    db.disconnect();
  }
});

test("node-redis follows the leader and loses no write", async (context) => {
  const members = await startCluster(context);
  const db = createSentinel({
    name: "skipkv",
    sentinelRootNodes: sentinelsOf(members),
    nodeClientOptions: { password },
    sentinelClientOptions: { password, pingInterval: 1000, socket: { socketTimeout: 3000 } },
  });
  await db.on("error", () => {}).connect();
  try {
    const keys = await writeThroughFailovers(members, (key) => db.set(key, key));
    assert.deepEqual(await db.mGet(keys), keys);
  } finally {
    await db.destroy();
  }
});
