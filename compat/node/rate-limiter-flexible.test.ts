import assert from "node:assert/strict";
import { after, beforeEach, test } from "node:test";
import { Redis } from "ioredis";
import { RateLimiterRedis, RateLimiterRes } from "rate-limiter-flexible";
import { oneTo, server } from "./fixtures.js";

const client = new Redis(server);
const other = client.duplicate();
beforeEach(() => client.flushall());
after(() => Promise.all([client.quit(), other.quit()]));

const limiterOn = (storeClient: Redis): RateLimiterRedis =>
  new RateLimiterRedis({ storeClient, points: 50, duration: 1000 });

test("rate-limiter-flexible admits exactly its points over two connections", async () => {
  const attempts = [client, other]
    .map(limiterOn)
    .flatMap((limiter) => oneTo(100).map(() => limiter.consume("user")));
  const admitted: number[] = [];
  for (const attempt of await Promise.allSettled(attempts)) {
    if (attempt.status === "fulfilled") admitted.push(attempt.value.consumedPoints);
    else assert(attempt.reason instanceof RateLimiterRes, String(attempt.reason));
  }
  admitted.sort((a, b) => a - b);
  assert.deepEqual(admitted, oneTo(50));
});

test("rate-limiter-flexible rewards, reads, blocks and deletes", async () => {
  const limiter = limiterOn(client);
  assert((await limiter.consume("user", 10)).msBeforeNext > 0);
  await limiter.reward("user", 3);
  assert.equal((await limiter.get("user"))?.remainingPoints, 43);
  await limiter.block("user", 1000);
  await assert.rejects(limiter.consume("user"), RateLimiterRes);
  assert(await limiter.delete("user"));
  assert.equal(await limiter.get("user"), null);
});
