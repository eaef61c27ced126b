"""The prometheus-redis-exporter on the PATH, told only the two addresses."""

import shutil
import socket
import subprocess
import tempfile
import time
from http.client import HTTPConnection

import redis

from fixtures import HOST, PORT, ServerTest


def free_port() -> int:
    with socket.create_server((HOST, 0)) as listener:
        return int(listener.getsockname()[1])


class Exporter(ServerTest):
    def setUp(self) -> None:
        super().setUp()
        program = shutil.which("prometheus-redis-exporter")
        assert program, "prometheus-redis-exporter is not on the PATH"
        self.port = free_port()
        self.log = self.enterContext(tempfile.TemporaryFile("a+"))
        flags = [f"-redis.addr=redis://{HOST}:{PORT}", f"-web.listen-address={HOST}:{self.port}"]
        # With an empty environment, so that no REDIS_* variable changes its settings.
        self.exporter = subprocess.Popen([program, *flags], env={}, stderr=self.log)
        self.addCleanup(self.exporter.wait)
        self.addCleanup(self.exporter.kill)

    def logged(self) -> str:
        self.log.seek(0)
        return self.log.read()

    def scrape(self) -> dict[str, float]:
        connection = HTTPConnection(HOST, self.port, timeout=60)
        self.addCleanup(connection.close)
        deadline = time.monotonic() + 60
        while connection.sock is None:
            try:
                connection.connect()
            except ConnectionRefusedError:
                starting = self.exporter.poll() is None and time.monotonic() < deadline
                self.assertTrue(starting, self.logged())
                time.sleep(0.02)
        connection.request("GET", "/metrics")
        lines = connection.getresponse().read().decode().splitlines()
        samples = (line.rsplit(" ", 1) for line in lines if not line.startswith("#"))
        return {name: float(value) for name, value in samples}

    def test_reports_each_database_and_command(self) -> None:
        before = self.scrape()
        self.connect(db=1).set("session", "", ex=1000)
        self.client.set("word", "text")
        for _ in range(1000):
            self.client.decr("count")
        self.assertRaises(redis.ResponseError, self.client.decr, "word")
        self.assertRaises(redis.ResponseError, self.client.execute_command, "DECRBY")
        after = self.scrape()

        def growth(name: str) -> float:
            sample = f'redis_commands_{name}{{cmd="decrby"}}'
            return after[sample] - before.get(sample, 0)

        self.assertEqual(after["redis_up"], 1)
        self.assertEqual(after['redis_exporter_last_scrape_error{err=""}'], 0)
        self.assertEqual(after['redis_db_keys{db="db0"}'], 2)
        self.assertEqual(after['redis_db_keys_expiring{db="db1"}'], 1)
        self.assertGreater(after["redis_memory_used_bytes"], 0)
        self.assertEqual(growth("total"), 1001)
        self.assertEqual(growth("failed_calls_total"), 1)
        self.assertEqual(growth("rejected_calls_total"), 1)
        self.assertGreater(growth("duration_seconds_total"), 0)
        self.assertNotIn("level=error", self.logged())
