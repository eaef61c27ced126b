// Sends INCR for each key on standard input, and prints the reply or the error.
// Its argument is a module that exports the client, `db`. ../python/writers.py runs it.
import { createInterface } from "node:readline";

const { db }: { db: { incr(key: string): Promise<number> } } = await import(process.argv[2]);
for await (const key of createInterface({ input: process.stdin })) {
  console.log(await db.incr(key).catch((error: unknown) => JSON.stringify(String(error))));
}
