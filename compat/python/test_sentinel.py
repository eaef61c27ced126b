"""redis-py in its Sentinel mode, while the leader changes."""

import threading
import unittest
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import count

import redis
from redis.sentinel import Sentinel

from cluster import PASSWORD, Member, cluster, eventually, leader
from fixtures import HOST


class Failover(unittest.TestCase):
    def setUp(self) -> None:
        self.members = self.enterContext(cluster())

    def sentinel(self, protocol: int | None = None) -> Sentinel:
        # The leader comes first, so that the client loses its sentinel too.
        members = sorted(self.members, key=Member.leads, reverse=True)
        sentinel = Sentinel(
            [(HOST, member.sentinel_port) for member in members],
            sentinel_kwargs={"password": PASSWORD, "socket_timeout": 3, "protocol": protocol},
            password=PASSWORD,
            socket_timeout=3,
            protocol=protocol,
        )
        for each in sentinel.sentinels:
            self.addCleanup(each.close)
        return sentinel

    def test_finds_the_leader_and_the_replicas(self) -> None:
        watcher = self.sentinel()
        eventually(lambda: len(watcher.discover_slaves("skipkv")) == 2)
        for protocol in (2, 3):
            sentinel = self.sentinel(protocol)
            found = [sentinel.discover_master("skipkv"), *sentinel.discover_slaves("skipkv")]
            self.assertCountEqual(found, [(HOST, member.port) for member in self.members])
            with sentinel.master_for("skipkv") as db, sentinel.slave_for("skipkv") as replica:
                db.set("protocol", protocol)
                self.assertEqual(replica.get("protocol"), b"%d" % protocol)

    def test_follows_the_leader_and_loses_no_write(self) -> None:
        db = self.enterContext(self.sentinel().master_for("skipkv"))
        acknowledged: list[str] = []
        done = threading.Event()

        def write() -> None:
            for key in map(str, count()):
                if done.is_set():
                    return
                with suppress(redis.RedisError):
                    db.set(key, key)
                    acknowledged.append(key)

        def await_writes() -> None:
            enough = len(acknowledged) + 20
            eventually(lambda: len(acknowledged) >= enough)

        with ThreadPoolExecutor(1) as pool:
            writer = pool.submit(write)
            try:
                await_writes()
                first = leader(self.members)
                first.process.kill()
                await_writes()
                survivors = [member for member in self.members if member is not first]
                second = leader(survivors)
                (third,) = (member for member in survivors if member is not second)
                second.ask("MEMBER", "LEAD", third.id)
                eventually(third.leads)
                await_writes()
            finally:
                done.set()
            writer.result()
        self.assertEqual(db.mget(acknowledged), [key.encode() for key in acknowledged])
