"""A process for each library, set up by the code under its heading in docs/cluster.md."""

import json
import os
import re
import select
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from cluster import PASSWORD, Cluster
from network import public_host

COMPAT = Path(__file__).resolve().parent.parent

# For each language: the writer, the extension of its settings, and what surrounds the manual's code.
LANGUAGES = {
    "python": ([sys.executable, "python/writer.py"], "py", "password = {}\n{}"),
    "js": (["node", "node/build/writer.js"], "mjs", "const password = {};\n{}export {{ db }};"),
    "php": (["php", "php/writer.php"], "php", "<?php $password = {};\n{}"),
    "ruby": (["ruby", "ruby/writer.rb"], "rb", "password = {}\n{}"),
}


@dataclass
class Writer:
    name: str
    process: subprocess.Popen[bytes]
    log: Path

    def send(self, key: str) -> None:
        assert self.process.stdin
        self.process.stdin.write(f"{key}\n".encode())

    def has_answered(self, seconds: float = 0) -> bool:
        assert self.process.stdout
        return bool(select.select([self.process.stdout], [], [], seconds)[0])

    def answer(self) -> str:
        """The key's new value, or else an error. The time-out is there so that a hang fails."""
        assert self.process.stdout
        line = self.process.stdout.readline() if self.has_answered(60) else b""
        assert line, f"{self.name} has hung or ended: {self.log.read_text()[-2000:]}"
        return line.decode().strip()


def settings(heading: str, cluster: Cluster) -> tuple[str, str]:
    """The language and the code that the manual gives, with this cluster's addresses."""
    manual = (COMPAT.parent / "docs/cluster.md").read_text()
    found = re.search(
        rf"^### {heading}\n[^#]*?^```(\w+)\n(.*?)^```", manual, re.MULTILINE | re.DOTALL
    )
    assert found, f"the manual has no code for {heading}"
    code = re.sub(r"\bdb(\d)\b", lambda host: public_host(int(host[1])), found[2])
    return found[1], code.replace("26379", str(cluster.ports.sentinel))


def libraries() -> Iterator[tuple[str, str, dict[str, str]]]:
    """Each one's name, its heading in the manual, and its environment variables."""
    for heading in ("redis-py", "ioredis", "node-redis", "redis-rb", "Predis", "phpredis"):
        yield heading, heading, {}
    older = os.environ["TEST_REDIS_PY_5"]
    assert list(Path(older).glob("redis-5.*")), f"{older} does not hold redis-py 5"
    yield "redis-py-5", "redis-py", {"PYTHONPATH": older}


@contextmanager
def start_writers(cluster: Cluster) -> Iterator[list[Writer]]:
    with tempfile.TemporaryDirectory() as folder, ExitStack() as cleanup:
        Path(folder, "node_modules").symlink_to(COMPAT / "node/node_modules")
        writers = []
        for name, heading, variables in libraries():
            language, code = settings(heading, cluster)
            command, extension, frame = LANGUAGES[language]
            path, log = Path(folder, f"{name}.{extension}"), Path(folder, f"{name}.log")
            path.write_text(frame.format(json.dumps(PASSWORD), code))
            process = subprocess.Popen(
                [*command, str(path)],
                bufsize=0,
                cwd=COMPAT,
                env=os.environ | variables,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=cleanup.enter_context(log.open("w")),
            )
            cleanup.enter_context(process)
            cleanup.callback(process.kill)
            writers.append(Writer(name, process, log))
        yield writers
