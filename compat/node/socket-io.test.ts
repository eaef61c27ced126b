import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { type TestContext, test } from "node:test";
import { createAdapter } from "@socket.io/redis-adapter";
import { createClient } from "redis";
import { Server } from "socket.io";
import { io, type Socket } from "socket.io-client";
import { server } from "./fixtures.js";

const next = (socket: Socket, event: string): Promise<unknown> =>
  new Promise((resolve) => socket.once(event, resolve));

/** A socket.io server that uses the Redis adapter, and one user who is in its lobby. */
async function startNode(t: TestContext): Promise<{ node: Server; user: Socket }> {
  const publisher = await createClient({ socket: server }).connect();
  const subscriber = await publisher.duplicate().connect();
  const http = createServer().listen(0, server.host);
  const node = new Server(http, { adapter: createAdapter(publisher, subscriber) });
  node.on("connection", (socket) => socket.join("lobby"));
  await once(http, "listening");
  // The adapter does not say when it has subscribed, but this reply comes after that.
  await subscriber.ping();
  const user = io(`http://${server.host}:${(http.address() as AddressInfo).port}`);
  t.after(async () => {
    user.close();
    await node.close();
    await Promise.all([publisher.close(), subscriber.close()]);
  });
  await next(user, "connect");
  return { node, user };
}

test("socket.io's Redis adapter joins two servers", async (t) => {
  const [first, second] = [await startNode(t), await startNode(t)];

  const news = next(second.user, "news");
  first.node.emit("news", { text: "hello", bytes: Buffer.from([0, 255]) });
  assert.deepEqual(await news, { text: "hello", bytes: Buffer.from([0, 255]) });

  const reply = next(first.user, "reply");
  second.node.to("lobby").emit("reply", "welcome");
  assert.equal(await reply, "welcome");

  // This counts the servers with PUBSUB NUMSUB, and waits for an answer from each.
  const sockets = await first.node.fetchSockets();
  assert.deepEqual(sockets.map(({ id }) => id).sort(), [first.user.id, second.user.id].sort());
});
