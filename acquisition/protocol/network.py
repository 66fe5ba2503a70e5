"""Ports, sockets and who may use them."""

import ipaddress
import logging
import os
import socket
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path
from typing import Self

import numpy as np
import zmq

from acquisition.protocol.defaults import LOOPBACK
from acquisition.protocol.keys import admit_only, key_pair, public_key
from reconstruction.core.errors import FluostreamError

Socket = zmq.Socket[bytes]

# ZeroMQ's limit on a message counts the bytes that encryption adds.
_CURVE_BYTES = 33
_LARGEST_BLOCK_BYTES = 31 << 20
_IN_PLACE_BYTES = 1 << 20
_DEFAULTS = {
    "linger": 100,
    "handshake_ivl": 10_000,
    # TCP finds a vanished host. ZeroMQ's heartbeats can abort a process whose queue is full.
    "tcp_keepalive": 1,
    "tcp_keepalive_idle": 10,
    "tcp_keepalive_intvl": 2,
}
# Keepalive is off while data is unacknowledged, as a sender's is on a link that went silent.
_RETRANSMIT_MILLISECONDS = 10_000
_WINDOWS_TCP_MAXRT = 5


class Port(IntEnum):
    """A socket's offset from the first port."""

    FRAMES = 0
    PUSHED = 1
    PUBLISHED = 2
    COMPRESSED = 3
    COMPRESSOR_STATUS = 4
    RECONSTRUCTOR_STATUS = 5


@dataclass(frozen=True)
class Remote:
    """A daemon to connect to. With `server_key`, its public key, the link uses CURVE and `key`."""

    host: str
    port: int
    server_key: Path | None = None
    key: Path | None = None

    def __post_init__(self) -> None:
        if self.server_key and not self.key:
            raise FluostreamError("A server's key needs --key too, your own secret key.")

    @property
    def encrypted(self) -> bool:
        return self.server_key is not None


@dataclass(frozen=True)
class Listening:
    """Where a daemon listens. With `allow`, a folder of public keys, it uses CURVE and `key`."""

    address: str
    port: int
    key: Path | None = None
    allow: Path | None = None
    insecure: bool = False

    def __post_init__(self) -> None:
        if self.allow and not self.key:
            raise FluostreamError("--allow needs --key, this daemon's own secret key.")
        if not (self.allow or self.insecure or _is_loopback(self.address)):
            raise FluostreamError(
                f"Anyone who reaches {self.address} could read and spoil scans. Give --key and "
                "--allow (see `fluostream keys`), or --insecure on a network that you trust."
            )

    @property
    def encrypted(self) -> bool:
        return self.allow is not None


def check_keys(*places: Remote | Listening) -> None:
    """Refuse a key that none of a process's `places` would encrypt with."""
    if not any(place.key for place in places):
        return
    if not any(place.encrypted for place in places):
        partners = {
            "the server's key (--server-key)" if isinstance(place, Remote) else "--allow"
            for place in places
        }
        raise FluostreamError(
            f"--key alone encrypts nothing. Give {' or '.join(sorted(partners))} too."
        )
    for place in places:
        if isinstance(place, Remote) and not place.encrypted and not _is_loopback(place.host):
            logging.getLogger("fluostream").warning(
                "A link to %s is not encrypted, since that daemon's public key was not given.",
                place.host,
            )


class Network:
    """A ZeroMQ context that closes its sockets without hanging.

    `places` are all that the process will listen on or connect to. Their keys are checked here.
    """

    def __init__(self, *places: Remote | Listening) -> None:
        check_keys(*places)
        self._context: zmq.Context[Socket] = zmq.Context()
        self._sockets: list[Socket] = []
        self._watched: list[Socket] = []
        self._guarded = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        while self._watched:
            self._watched.pop().disable_monitor()
        for opened in self._sockets:
            opened.close()
        self._context.term()

    def listen(self, kind: int, where: Listening, port: Port, **options: int | bytes) -> Socket:
        opened = self.socket(kind, where, **options)
        bind(opened, where, port)
        return opened

    def connect(self, kind: int, remote: Remote, port: Port, **options: int | bytes) -> Socket:
        opened = self.socket(kind, remote, **options)
        dial(opened, remote, port)
        return opened

    def socket(self, kind: int, place: Remote | Listening, **options: int | bytes) -> Socket:
        """A socket with the keys of `place`, which is yet to listen or connect."""
        opened = self._context.socket(kind)
        self._sockets.append(opened)
        for name, value in (_DEFAULTS | options).items():
            setattr(opened, name, value)
        if place.encrypted and place.key:
            opened.curve_publickey, opened.curve_secretkey = key_pair(place.key)
            if "maxmsgsize" in options:
                opened.maxmsgsize = int(options["maxmsgsize"]) + _CURVE_BYTES
        if isinstance(place, Remote):
            opened.ipv6 = ":" in place.host
            if _can_limit_retransmission():
                opened.tcp_maxrt = _RETRANSMIT_MILLISECONDS
            if place.server_key:
                opened.curve_serverkey = public_key(place.server_key)
        else:
            opened.ipv6 = ":" in place.address
            if place.allow:
                opened.curve_server = True
                if not self._guarded:
                    admit_only(place.allow, self._context)
                    self._guarded = True
        return opened

    def watch(self, opened: Socket, *events: zmq.Event) -> Socket:
        """A socket for `socket_events` to read these from. Call it before `bind` or `dial`."""
        address = f"inproc://watch-{len(self._sockets)}"
        opened.monitor(address, sum(events))
        self._watched.append(opened)
        watcher = self._context.socket(zmq.PAIR)
        self._sockets.append(watcher)
        # A full queue of events would block all of ZeroMQ's traffic.
        watcher.rcvhwm = 0
        watcher.connect(address)
        return watcher


def bind(opened: Socket, where: Listening, port: Port) -> None:
    try:
        opened.bind(_endpoint(where.address, where.port + port))
    except zmq.ZMQError as error:
        if error.errno == zmq.EADDRINUSE:
            raise _in_use(where.port + port) from None
        raise FluostreamError(
            f"Cannot listen on {where.address}, port {where.port + port}: "
            f"{zmq.strerror(error.errno or 0)}. Check --bind and --port."
        ) from None


def dial(opened: Socket, remote: Remote, port: Port) -> str:
    """Connect a socket, and return the endpoint."""
    endpoint = _endpoint(remote.host, remote.port + port)
    try:
        opened.connect(endpoint)
    except zmq.ZMQError:
        raise FluostreamError(f"'{remote.host}' is no host name or address.") from None
    return endpoint


def socket_events(watcher: Socket) -> Iterator[zmq.Event]:
    """The waiting events of a socket from `Network.watch`."""
    with suppress(zmq.Again):
        while True:
            event, _ = watcher.recv_multipart(_NOW)
            yield zmq.Event(int.from_bytes(event[:2], sys.byteorder))


def keep_freed_memory() -> None:
    """For a process that carries frames: have the C library reuse the memory of old messages.

    glibc hands freed memory back to the system, which must then clear each page of the next
    message. It stops doing so for up to twice the largest block that it has seen freed.
    """
    np.empty(_LARGEST_BLOCK_BYTES, np.uint8)


def offer(opened: Socket, *parts: bytes) -> bool:
    """Send unless that would wait."""
    try:
        for part in parts[:-1]:
            opened.send(part, _NOW | _MORE)
        # Bytes cannot change, so ZeroMQ may read them in place. That pays only for a large frame.
        opened.send(parts[-1], _NOW, copy=len(parts[-1]) < _IN_PLACE_BYTES)
    except zmq.Again:
        return False
    return True


# Plain integers: arithmetic on pyzmq's enumerations costs more than sending does.
_NOW, _MORE, _ROUTER = int(zmq.DONTWAIT), int(zmq.SNDMORE), int(zmq.ROUTER)


def pending(opened: Socket, most: int = 256) -> Iterator[tuple[bytes | None, bytes]]:
    """Up to `most` waiting messages, each with its sender if the socket is a ROUTER.

    A message of several parts is none of ours, and comes out empty.
    """
    for sender, content in pending_views(opened, most):
        yield sender, bytes(content)


def pending_views(opened: Socket, most: int) -> Iterator[tuple[bytes | None, memoryview]]:
    """As `pending`, without a copy."""
    routed = opened.type == _ROUTER
    with suppress(zmq.Again):
        for _ in range(most):
            sender = opened.recv(_NOW) if routed else None
            part = opened.recv(_NOW, copy=False)
            content = memoryview(b"") if part.more else part.buffer
            while part.more:
                part = opened.recv(copy=False)
            yield sender, content


def require_free(first: int) -> None:
    """Fail unless the daemons could listen on all their ports."""
    for port in Port:
        with socket.socket() as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, os.name == "posix")
            try:
                probe.bind((LOOPBACK, first + port))
            except OSError:
                raise _in_use(first + port) from None


def _can_limit_retransmission() -> bool:
    """ZeroMQ drops each connection on which the system refuses the limit, as Wine does."""
    if sys.platform == "win32":
        with socket.socket() as probe:
            try:
                probe.setsockopt(socket.IPPROTO_TCP, _WINDOWS_TCP_MAXRT, 10)
            except OSError:
                return False
    return True


def _is_loopback(address: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(address).is_loopback
    return address == "localhost"


def _endpoint(host: str, port: int) -> str:
    host = LOOPBACK if host == "localhost" else host
    return f"tcp://[{host}]:{port}" if ":" in host else f"tcp://{host}:{port}"


def _in_use(port: int) -> FluostreamError:
    return FluostreamError(
        f"Port {port} is in use. Is this daemon running already? Stop it, or choose another --port."
    )
