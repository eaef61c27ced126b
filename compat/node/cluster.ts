import assert from "node:assert/strict";
import { type ChildProcess, spawn } from "node:child_process";
import { randomInt } from "node:crypto";
import { once } from "node:events";
import { mkdtemp, rm } from "node:fs/promises";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import type { TestContext } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { createClient } from "redis";

export const host = "127.0.0.1";
export const password = "open sesame";

export interface Member {
  id: number;
  port: number;
  sentinelPort: number;
  process: ChildProcess;
}

/** Three processes of the program TEST_SKIPKV_SERVER, the leader first. They end with the test. */
export async function startCluster(test: TestContext): Promise<Member[]> {
  const program = process.env.TEST_SKIPKV_SERVER;
  assert(program, "TEST_SKIPKV_SERVER is not set");
  const folder = await mkdtemp(join(tmpdir(), "skipkv-"));
  const [ids, ports] = [[1, 2, 3], await freePorts(9)];
  const peers = ids.map((id) => `${id}=${host}:${ports[id - 1]}`).join();
  const members = ids.map((id): Member => {
    const [port, sentinelPort] = [ports[2 + id], ports[5 + id]];
    const flags = [
      ...[`--member-id=${id}`, `--cluster=${peers}`, `--data-dir=${folder}/${id}`],
      ...[`--port=${port}`, `--sentinel-port=${sentinelPort}`, "--log-level=error"],
    ];
    const env = { SKIPKV_PASSWORD: password };
    const child = spawn(program, flags, { env, stdio: ["ignore", "ignore", "inherit"] });
    return { id, port, sentinelPort, process: child };
  });
  const exits = members.map((member) => once(member.process, "exit"));
  test.after(async () => {
    for (const member of members) member.process.kill("SIGKILL");
    await Promise.all(exits);
    await rm(folder, { recursive: true });
  });
  const first = await leader(members);
  return [first, ...members.filter((member) => member !== first)];
}

export async function leader(members: Member[]): Promise<Member> {
  return eventually(async () => {
    const roles = await Promise.all(members.map((each) => ask(each, "ROLE").catch(() => [])));
    return members.find((_, at) => Array.isArray(roles[at]) && roles[at][0] === "master");
  });
}

export async function ask({ port }: Member, ...words: string[]): Promise<unknown> {
  const client = createClient({ socket: { host, port, reconnectStrategy: false }, password });
  await client.on("error", () => {}).connect();
  try {
    return await client.sendCommand(words);
  } finally {
    if (client.isOpen) client.destroy();
  }
}

/** The time-out is only there so that a hang fails the test. */
export async function eventually<T>(find: () => Promise<T | undefined | false>): Promise<T> {
  for (const deadline = Date.now() + 60_000; Date.now() < deadline; await sleep(20)) {
    const found = await find();
    if (found) return found;
  }
  assert.fail("it never happened");
}

/** They lie below those that the system gives to outgoing connections. */
async function freePorts(count: number): Promise<number[]> {
  const ports = new Set<number>();
  while (ports.size < count) {
    const port = randomInt(10_000, 30_000);
    const probe = createServer().listen(port, host);
    if (await once(probe, "listening").catch(() => false)) ports.add(port);
    await new Promise((closed) => probe.close(closed));
  }
  return [...ports];
}
