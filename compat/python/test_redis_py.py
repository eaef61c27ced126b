"""redis-py with its default settings, against the skipkv on SKIPKV_TEST_PORT, which it empties."""

import os
import unittest

import redis
import redis.asyncio

HOST = "127.0.0.1"
PORT = int(os.environ["SKIPKV_TEST_PORT"])


class RedisPy(unittest.TestCase):
    def connect(self) -> redis.Redis:
        client = redis.Redis(host=HOST, port=PORT)
        self.addCleanup(client.close)
        return client

    def setUp(self) -> None:
        self.client = self.connect()
        self.client.flushall()

    def test_connects(self) -> None:
        self.assertTrue(self.client.ping())
        self.assertEqual(self.client.info()["server_name"], "skipkv")
        self.assertEqual(self.client.config_get("maxmemory"), {"maxmemory": "0"})
        self.assertIn("redis-py", [each["lib-name"] for each in self.client.client_list()])

    def test_parses_the_replies_about_the_server(self) -> None:
        self.assertEqual(self.client.command()["range"]["arity"], -3)
        self.assertIn(str(self.client.client_id()), [c["id"] for c in self.client.client_list()])
        self.assertIsInstance(self.client.slowlog_get(), list)

    def test_keeps_bytes_and_deadlines(self) -> None:
        self.client.set(b"\x00\xff\r\n", b"\xfe\r\n", ex=1000)
        self.assertEqual(self.client.mget(b"\x00\xff\r\n", "absent"), [b"\xfe\r\n", None])
        self.assertGreater(self.client.ttl(b"\x00\xff\r\n"), 0)

    def test_pipelines(self) -> None:
        for transaction in (False, True):
            pipeline = self.client.pipeline(transaction=transaction)
            for _ in range(5000):
                pipeline.incr(f"count:{transaction}")
            self.assertEqual(pipeline.execute(), list(range(1, 5001)))

    def test_a_range_in_a_transaction_sees_its_writes(self) -> None:
        pipeline = self.client.pipeline()
        pipeline.set("10", "ten")
        pipeline.set("9", "nine")
        pipeline.execute_command("RANGE", "-", "+")
        self.assertEqual(pipeline.execute(), [True, True, [b"9", b"10"]])

    def test_a_watched_key_that_changes_stops_the_transaction(self) -> None:
        with self.client.pipeline() as pipeline:
            pipeline.watch("balance")
            self.connect().set("balance", "theirs")
            pipeline.multi()
            pipeline.set("balance", "ours")
            self.assertRaises(redis.WatchError, pipeline.execute)
        self.assertEqual(self.client.get("balance"), b"theirs")

    def test_scans_a_prefix_in_order(self) -> None:
        users = [b"user:%03d" % number for number in range(250)]
        self.client.mset(dict.fromkeys([b"user", b"zebra", *users], b""))
        self.assertEqual(list(self.client.scan_iter(match="user:*")), users)

    def test_calls_range(self) -> None:
        self.client.mset({"9": "nine", "42": "answer", "100": "hundred"})
        reply = self.client.execute_command("RANGE", "[1", "(100", "WITHVALUES")
        self.assertEqual(reply, [b"9", b"nine", b"42", b"answer"])

    def test_a_missing_command_leaves_the_connection_usable(self) -> None:
        with self.assertRaisesRegex(redis.ResponseError, "unknown command 'HSET'"):
            self.client.hset("hash", "field", "value")
        self.assertTrue(self.client.ping())


class RedisPyAsyncio(unittest.IsolatedAsyncioTestCase):
    async def test_runs_a_transaction_and_scans(self) -> None:
        async with redis.asyncio.Redis(host=HOST, port=PORT) as client:
            pipeline = client.pipeline()
            pipeline.flushall()
            pipeline.mset({"a:2": "", "a:1": "", "b": ""})
            self.assertEqual(await pipeline.execute(), [True, True])
            self.assertEqual([key async for key in client.scan_iter("a:*")], [b"a:1", b"a:2"])
