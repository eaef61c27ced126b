"""Three processes of the program TEST_SKIPKV_SERVER, as one cluster behind a `Network`."""

import os
import random
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from network import Network, Ports, private_host, public_host

PASSWORD = "open sesame"
MEMBERS = [1, 2, 3]


def eventually(condition: Callable[[], object]) -> None:
    """The time-out is only there so that a hang fails the test."""
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)


class Cluster:
    def __init__(self, folder: str, network: Network) -> None:
        self.folder = folder
        self.network = network
        self.ports = network.ports
        self.processes: dict[int, subprocess.Popen[bytes]] = {}

    def start(self, member: int) -> None:
        client, sentinel, raft = self.ports
        listed = ",".join(f"{each}={public_host(each)}:{raft}" for each in MEMBERS)
        command = [
            os.environ["TEST_SKIPKV_SERVER"],
            *(f"--member-id={member}", f"--cluster={listed}", f"--bind={private_host(member)}"),
            *(f"--port={client}", f"--sentinel-port={sentinel}", f"--cluster-port={raft}"),
            *(f"--data-dir={self.folder}/{member}", "--log-level=error"),
        ]
        self.processes[member] = subprocess.Popen(command, env={"SKIPKV_PASSWORD": PASSWORD})

    def kill(self, member: int) -> None:
        with self.processes.pop(member) as process:
            process.kill()

    def ask(self, member: int, *words: str | int) -> object:
        """The reply, or `None` after any error. It goes round the network."""
        host, port, once = private_host(member), self.ports.client, Retry(NoBackoff(), 0)
        with (
            suppress(redis.RedisError),
            redis.Redis(host, port, password=PASSWORD, socket_timeout=60, retry=once) as db,
        ):
            return db.execute_command(*words)
        return None

    def leads(self, member: int) -> bool:
        role = self.ask(member, "ROLE")
        return isinstance(role, list) and role[0] == b"master"

    def hand_over(self, member: int) -> None:
        def has_worked() -> bool:
            for leader in filter(self.leads, MEMBERS):
                if leader != member:
                    self.ask(leader, "MEMBER", "LEAD", member)
            return self.leads(member)

        eventually(has_worked)

    def counts(self, keys: list[str]) -> dict[str, int]:
        """Each key's number, as the leader has it."""
        values: list[bytes | None] = []

        def read() -> bool:
            for leader in filter(self.leads, MEMBERS):
                if isinstance(reply := self.ask(leader, "MGET", *keys), list):
                    values.extend(reply)
                    return True
            return False

        eventually(read)
        return {key: int(value or 0) for key, value in zip(keys, values, strict=True)}


def free_ports() -> Iterator[int]:
    """They lie below those that the system gives to outgoing connections."""
    for port in random.sample(range(10_000, 30_000), 1000):
        try:
            socket.create_server((private_host(1), port)).close()
        except OSError:
            continue
        yield port


@contextmanager
def start_cluster() -> Iterator[Cluster]:
    free = free_ports()
    ports = Ports(next(free), next(free), next(free))
    with tempfile.TemporaryDirectory() as folder, closing(Network(MEMBERS, ports)) as network:
        cluster = Cluster(folder, network)
        try:
            for member in MEMBERS:
                cluster.start(member)
            cluster.hand_over(1)
            yield cluster
        finally:
            for member in list(cluster.processes):
                cluster.kill(member)
