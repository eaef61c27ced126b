"""redis-py with its default settings."""

import unittest

import redis
import redis.asyncio

from fixtures import HOST, PORT, ServerTest, on_threads


class RedisPy(ServerTest):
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


class BothProtocols(ServerTest):
    def test_runs_a_script_that_the_server_has_forgotten(self) -> None:
        for protocol in (2, 3):
            with self.subTest(protocol=protocol):
                client = self.connect(protocol=protocol)
                swap = client.register_script(
                    "return {redis.call('SET', KEYS[1], ARGV[1], 'GET'), #ARGV[1]}"
                )
                self.assertEqual(swap([str(protocol)], [b"\x00\xff"]), [None, 2])
                client.script_flush()
                self.assertEqual(swap([str(protocol)], ["new"]), [b"\x00\xff", 3])
                with self.assertRaisesRegex(redis.ResponseError, "not an integer"):
                    client.eval("return redis.call('INCR', KEYS[1])", 1, protocol)

    def test_subscribes_to_a_channel_and_a_pattern(self) -> None:
        for protocol in (2, 3):
            with self.subTest(protocol=protocol), self.connect(protocol=protocol).pubsub() as inbox:
                channel, pattern = b"news:%d" % protocol, b"*:%d" % protocol
                inbox.subscribe(channel)
                inbox.psubscribe(pattern)
                received = [inbox.get_message(timeout=60) for _ in range(2)]
                self.assertEqual(self.client.publish(channel, b"\xff\r\n"), 2)
                received += [inbox.get_message(timeout=60) for _ in range(2)]
                self.assertEqual(
                    [each and (each["type"], each["channel"], each["data"]) for each in received],
                    [
                        ("subscribe", channel, 1),
                        ("psubscribe", pattern, 2),
                        ("message", channel, b"\xff\r\n"),
                        ("pmessage", channel, b"\xff\r\n"),
                    ],
                )


class RedisPyLock(ServerTest):
    def test_is_acquired_extended_and_released(self) -> None:
        lock, rival = (self.client.lock("job", timeout=1000) for _ in range(2))
        self.assertTrue(lock.acquire())
        self.assertFalse(rival.acquire(blocking=False))
        self.assertTrue(lock.extend(1000))
        self.assertGreater(self.client.ttl("job"), 1000)
        self.assertTrue(lock.reacquire())
        self.assertLessEqual(self.client.ttl("job"), 1000)
        lock.release()
        self.assertTrue(rival.acquire(blocking=False))

    def test_is_not_released_by_a_former_owner(self) -> None:
        lock = self.client.lock("job")
        lock.acquire()
        self.client.set("job", "another token")
        self.assertRaises(redis.exceptions.LockNotOwnedError, lock.release)
        self.assertEqual(self.client.get("job"), b"another token")

    def test_admits_one_thread_at_a_time(self) -> None:
        def add_one() -> None:
            with self.client.lock("job", blocking_timeout=60):
                self.client.set("count", int(self.client.get("count") or 0) + 1)

        on_threads(add_one, threads=4, calls=200)
        self.assertEqual(self.client.mget("count", "job"), [b"200", None])


class RedisPyAsyncio(unittest.IsolatedAsyncioTestCase):
    async def test_runs_a_transaction_and_scans(self) -> None:
        async with redis.asyncio.Redis(host=HOST, port=PORT) as client:
            pipeline = client.pipeline()
            pipeline.flushall()
            pipeline.mset({"a:2": "", "a:1": "", "b": ""})
            self.assertEqual(await pipeline.execute(), [True, True])
            self.assertEqual([key async for key in client.scan_iter("a:*")], [b"a:1", b"a:2"])
