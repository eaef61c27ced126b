"""A proxy in front of each port of each member, which can lose traffic. All of it is on loopback."""

import socket
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple


class Ports(NamedTuple):
    """Each member has these, on a host of its own."""

    client: int
    sentinel: int
    raft: int


def private_host(member: int) -> str:
    """Where a member listens."""
    return f"127.0.2.{member}"


def public_host(member: int) -> str:
    """Where clients and the other members reach it."""
    return f"127.0.3.{member}"


def spawn(work: Callable[..., None], *args: object) -> None:
    threading.Thread(target=work, args=args, daemon=True).start()


class Network:
    def __init__(self, members: list[int], ports: Ports) -> None:
        self.ports = ports
        # Nothing passes between this member and the others.
        self.cut_off: int | None = None
        self.clients: set[socket.socket] = set()
        self.muted: set[socket.socket] = set()
        self.listeners = []
        for member in members:
            for port in ports:
                self.listeners.append(socket.create_server((public_host(member), port)))
                spawn(self.accept, self.listeners[-1], member, port)

    def close(self) -> None:
        for listener in self.listeners:
            listener.shutdown(socket.SHUT_RDWR)
            listener.close()

    def lose_replies(self) -> None:
        """The connections that are open to the client ports get no more replies."""
        self.muted = set(self.clients)

    def accept(self, listener: socket.socket, member: int, port: int) -> None:
        with suppress(OSError):
            while True:
                spawn(self.carry, listener.accept()[0], member, port)

    def carry(self, near: socket.socket, member: int, port: int) -> None:
        address = (private_host(member), port)
        with near, suppress(OSError), socket.create_connection(address) as far:
            members = []
            if port == self.ports.raft:
                # A member that dials starts with 12 bytes, and then its id.
                start = near.recv(20, socket.MSG_WAITALL)
                members = [member, int.from_bytes(start[12:], "little")]
                far.sendall(start)
            elif port == self.ports.client:
                self.clients.add(near)
            replies = threading.Thread(target=self.pump, args=(far, near, members), daemon=True)
            replies.start()
            self.pump(near, far, members)
            replies.join()

    def pump(self, source: socket.socket, sink: socket.socket, members: list[int]) -> None:
        with suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
            while data := source.recv(1 << 16):
                if self.cut_off not in members and sink not in self.muted:
                    sink.sendall(data)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)
