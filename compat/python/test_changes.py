"""redis-py follows changes and waits for jobs, through its generic call."""

import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import redis

from fixtures import ServerTest


def wait_for(client: redis.Redis, *command: str | bytes) -> list[Any]:
    """The reply to a command that blocks."""
    reply: list[Any] = client.execute_command(*command, "BLOCK", 60_000)
    return reply


class RedisPyChanges(ServerTest):
    def until_blocked(self) -> None:
        for _ in range(6000):
            if self.client.info("clients")["blocked_clients"] == 1:
                return
            time.sleep(0.01)
        self.fail("no client blocked")

    def test_lists_a_prefix_follows_it_and_resumes(self) -> None:
        for protocol in (2, 3):
            with self.subTest(protocol=protocol), ThreadPoolExecutor(1) as pool:
                self.client.flushall()
                self.client.mset({"user:1": "Ada", "zebra": ""})
                reader = self.connect(protocol=protocol)
                start = reader.pipeline()
                start.execute_command("PREFIX", "user:", "WITHVALUES")
                start.execute_command("PREFIXCHANGES", "user:")
                listing, (cursor, changes) = start.execute()
                self.assertEqual((listing, changes), ([b"user:1", b"Ada"], []))

                follow = ("PREFIXCHANGES", "user:", "WITHVALUES", "AFTER")
                poll = pool.submit(wait_for, reader, *follow, cursor)
                self.until_blocked()
                self.client.set("zebra", "elsewhere")
                self.client.set("user:2", b"\xff\r\n")
                cursor, [[revision, *change]] = poll.result()
                self.assertEqual(change, [b"set", b"user:2", b"\xff\r\n", None])

                reader.close()
                writes = self.client.pipeline()
                writes.append("user:1", " L")
                writes.delete("user:2")
                writes.execute()
                _, changes = wait_for(self.connect(protocol=protocol), *follow, cursor)
                later = changes[0][0]
                self.assertGreater(later, revision)
                self.assertEqual(
                    changes, [[later, b"patch", b"user:1", 3, b" L"], [later, b"del", b"user:2"]]
                )

    def test_is_told_that_its_cursor_is_too_old(self) -> None:
        cursor, _ = self.client.execute_command("PREFIXCHANGES", "user:")
        # More than the --history-size that .ci/clients sets.
        for _ in range(64):
            self.client.set("user:1", bytes(64 << 10))
        with self.assertRaisesRegex(redis.ResponseError, "^COMPACTED"):
            self.client.execute_command("PREFIXCHANGES", "user:", "AFTER", cursor)

    def test_waits_for_a_job(self) -> None:
        self.assertEqual(self.client.execute_command("POP", "[job:", "(job;", "BLOCK", 10), [])
        with ThreadPoolExecutor(1) as pool:
            job = pool.submit(wait_for, self.connect(), "POP", "[job:", "(job;", "WITHVALUES")
            self.until_blocked()
            self.client.set("job:1", "work")
            self.assertEqual(job.result(), [b"job:1", b"work"])
        self.assertEqual(self.client.dbsize(), 0)
