"""Three processes of the program TEST_SKIPKV_SERVER, as one cluster."""

import os
import random
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from fixtures import HOST

PASSWORD = "open sesame"


@dataclass
class Member:
    id: int
    port: int
    sentinel_port: int
    process: subprocess.Popen[bytes]

    def ask(self, *words: str | int) -> object:
        once = Retry(NoBackoff(), 0)
        with redis.Redis(HOST, self.port, password=PASSWORD, socket_timeout=60, retry=once) as db:
            return db.execute_command(*words)

    def leads(self) -> bool:
        with suppress(redis.RedisError):
            role = self.ask("ROLE")
            return isinstance(role, list) and role[0] == b"master"
        return False


def eventually(condition: Callable[[], object]) -> None:
    """The time-out is only there so that a hang fails the test."""
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)


def leader(members: list[Member]) -> Member:
    found: list[Member] = []

    def find() -> list[Member]:
        found.extend(member for member in members if member.leads())
        return found

    eventually(find)
    return found[0]


def free_ports() -> Iterator[int]:
    """They lie below those that the system gives to outgoing connections."""
    for port in random.sample(range(10_000, 30_000), 1000):
        try:
            socket.create_server((HOST, port)).close()
        except OSError:
            continue
        yield port


@contextmanager
def cluster() -> Iterator[list[Member]]:
    ports = free_ports()
    peers = ",".join(f"{id}={HOST}:{next(ports)}" for id in (1, 2, 3))
    with tempfile.TemporaryDirectory() as folder, ExitStack() as cleanup:
        members = []
        for id in (1, 2, 3):
            port, sentinel_port = next(ports), next(ports)
            command = [
                os.environ["TEST_SKIPKV_SERVER"],
                *(f"--member-id={id}", f"--cluster={peers}", f"--data-dir={folder}/{id}"),
                *(f"--port={port}", f"--sentinel-port={sentinel_port}", "--log-level=error"),
            ]
            process = subprocess.Popen(command, env={"SKIPKV_PASSWORD": PASSWORD})
            cleanup.callback(process.wait)
            cleanup.callback(process.kill)
            members.append(Member(id, port, sentinel_port, process))
        leader(members)
        yield members
