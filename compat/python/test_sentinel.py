"""Each library in its Sentinel mode, with the manual's settings, while the leader changes."""

import time
import unittest
from functools import partial
from itertools import count

from redis.sentinel import Sentinel

from cluster import MEMBERS, PASSWORD, eventually, start_cluster
from network import public_host
from writers import Writer, start_writers


class Failover(unittest.TestCase):
    def setUp(self) -> None:
        self.cluster = self.enterContext(start_cluster())
        self.numbers = count()
        # No key is used twice, so a count of 2 shows a write that was sent again.
        self.sent: list[str] = []
        self.acknowledged: list[str] = []

    def send(self, writers: list[Writer]) -> dict[str, Writer]:
        """Has each write a new key."""
        pending = {f"{writer.name}:{next(self.numbers)}": writer for writer in writers}
        for key, writer in pending.items():
            writer.send(key)
        self.sent += pending
        return pending

    def errors(self, pending: dict[str, Writer]) -> dict[str, str]:
        """Waits for the answers, and gives those that are errors."""
        answers = {key: writer.answer() for key, writer in pending.items()}
        self.acknowledged += [key for key in answers if answers[key].isdigit()]
        return {key: answer for key, answer in answers.items() if not answer.isdigit()}

    def await_writes(self, writers: list[Writer]) -> None:
        """Returns once each has had a write acknowledged."""
        deadline = time.monotonic() + 60
        while errors := self.errors(pending := self.send(writers)):
            self.assertLess(time.monotonic(), deadline, errors)
            writers = [pending[key] for key in errors]
            time.sleep(0.05)

    def assert_none_lost_or_repeated(self) -> None:
        counts = self.cluster.counts(self.sent)
        self.assertEqual([key for key in self.acknowledged if counts[key] == 0], [], "lost")
        self.assertEqual([key for key in self.sent if counts[key] > 1], [], "counted twice")

    def test_the_leader_is_found_while_the_first_listed_member_is_cut_off(self) -> None:
        connected = self.enterContext(start_writers(self.cluster))
        self.await_writes(connected)
        self.cluster.network.cut_off = 1
        eventually(lambda: not self.cluster.leads(1))
        self.await_writes(connected)
        self.await_writes(self.enterContext(start_writers(self.cluster)))
        self.assert_none_lost_or_repeated()

    def test_a_write_that_ran_before_its_leader_was_killed_is_not_sent_again(self) -> None:
        writers = self.enterContext(start_writers(self.cluster))

        def has_run(writer: Writer, key: str) -> bool:
            # A chance election may have made it fail instead.
            return self.cluster.counts([key])[key] > 0 or writer.has_answered()

        unanswered: list[str] = []
        for leader in MEMBERS:
            self.cluster.hand_over(leader)
            self.await_writes(writers)
            self.cluster.network.lose_replies()
            pending = self.send(writers)
            for key, writer in pending.items():
                eventually(partial(has_run, writer, key))
            self.cluster.kill(leader)
            unanswered += self.errors(pending)
            self.await_writes(writers)
            self.cluster.start(leader)
        self.assert_none_lost_or_repeated()
        # Each library has met the case that this test is about.
        met = {key.split(":")[0] for key, ran in self.cluster.counts(unanswered).items() if ran}
        self.assertCountEqual(met, [writer.name for writer in writers])

    def sentinel(self, protocol: int) -> Sentinel:
        sentinel = Sentinel(
            [(public_host(member), self.cluster.ports.sentinel) for member in MEMBERS],
            sentinel_kwargs={"password": PASSWORD, "protocol": protocol},
            password=PASSWORD,
            protocol=protocol,
        )
        for each in sentinel.sentinels:
            self.addCleanup(each.close)
        return sentinel

    def test_redis_py_finds_the_replicas_in_both_protocols(self) -> None:
        watcher = self.sentinel(2)
        eventually(lambda: len(watcher.discover_slaves("skipkv")) == 2)
        members = [(public_host(member), self.cluster.ports.client) for member in MEMBERS]
        for protocol in (2, 3):
            sentinel = self.sentinel(protocol)
            found = [sentinel.discover_master("skipkv"), *sentinel.discover_slaves("skipkv")]
            self.assertCountEqual(found, members)
            with sentinel.master_for("skipkv") as db, sentinel.slave_for("skipkv") as replica:
                db.set("protocol", protocol)
                self.assertEqual(replica.get("protocol"), b"%d" % protocol)
