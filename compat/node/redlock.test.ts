import assert from "node:assert/strict";
import { after, beforeEach, test } from "node:test";
import { Redis } from "ioredis";
import Redlock from "redlock";
import { server } from "./fixtures.js";

const client = new Redis(server);
const other = client.duplicate();
beforeEach(() => client.flushall());
after(() => Promise.all([client.quit(), other.quit()]));

// redlock calls eval with one array of arguments, which ioredis accepts but does not declare.
const redlockOn = (redis: Redis, options?: Redlock.Options): Redlock =>
  new Redlock([redis as unknown as Redlock.CompatibleRedisClient], options);

test("redlock takes, extends and releases a lock on two resources", async () => {
  const lock = await redlockOn(client).lock(["a", "b"], 1_000_000);
  assert.deepEqual(await client.mget("a", "b"), [lock.value, lock.value]);
  await lock.extend(2_000_000);
  assert((await client.pttl("b")) > 1_000_000);
  await lock.unlock();
  assert.equal(await client.exists("a", "b"), 0);
});

test("redlock grants a held lock only after its release", async () => {
  const lock = await redlockOn(client).lock("job", 1_000_000);
  const impatient = redlockOn(other, { retryCount: 0 });
  await assert.rejects(impatient.lock("job", 1_000_000), { name: "LockError" });
  assert.equal(await client.get("job"), lock.value);
  await lock.unlock();
  const next = await redlockOn(other).lock("job", 1_000_000);
  assert.equal(await client.get("job"), next.value);
});
