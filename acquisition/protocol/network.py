"""Ports, sockets and who may use them."""

import ipaddress
import logging
import os
import socket
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path
from typing import Any, Self

import zmq

from acquisition.protocol.defaults import LOOPBACK
from reconstruction.core.errors import FluostreamError

Socket = zmq.Socket[bytes]


class Port(IntEnum):
    """Offsets from the first port."""

    FRAMES = 0
    PUSHED = 1
    PUBLISHED = 2
    TALLIES = 3
    COMPRESSOR_STATUS = 4
    RECONSTRUCTOR_STATUS = 5


@dataclass(frozen=True)
class Remote:
    """A daemon to connect to. With `server_key`, its public key, the link uses CURVE and `key`."""

    host: str
    port: int
    server_key: Path | None = None
    key: Path | None = None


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


class Network:
    """A ZeroMQ context that closes its sockets without hanging."""

    def __init__(self) -> None:
        self._context: zmq.Context[Socket] = zmq.Context()
        self._sockets: list[Socket] = []
        self._guard: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        for opened in self._sockets:
            opened.close()
        if self._guard:
            self._guard.stop()
        self._context.term()

    def listen(self, kind: int, where: Listening, port: Port, **options: int | bytes) -> Socket:
        opened = self._socket(kind, where.address, options)
        if where.allow and where.key:
            opened.curve_publickey, opened.curve_secretkey = _key_pair(where.key)
            opened.curve_server = True
            self._guard = self._guard or self._admit_only(where.allow)
        try:
            opened.bind(_endpoint(where.address, where.port + port))
        except zmq.ZMQError as error:
            if error.errno == zmq.EADDRINUSE:
                raise _in_use(where.port + port) from None
            raise FluostreamError(
                f"Cannot listen on {where.address}, port {where.port + port}: "
                f"{zmq.strerror(error.errno or 0)}. Check --bind and --port."
            ) from None
        return opened

    def connect(self, kind: int, remote: Remote, port: Port, **options: int | bytes) -> Socket:
        opened = self._socket(kind, remote.host, options)
        if remote.server_key:
            if not remote.key:
                raise FluostreamError("A server's key needs --key too, your own secret key.")
            opened.curve_publickey, opened.curve_secretkey = _key_pair(remote.key)
            opened.curve_serverkey = _read_key(remote.server_key)[0]
        try:
            opened.connect(_endpoint(remote.host, remote.port + port))
        except zmq.ZMQError:
            raise FluostreamError(f"'{remote.host}' is no host name or address.") from None
        return opened

    def _socket(self, kind: int, host: str, options: dict[str, int | bytes]) -> Socket:
        opened = self._context.socket(kind)
        self._sockets.append(opened)
        # TCP finds a vanished host. ZeroMQ's heartbeats can abort a process whose queue is full.
        keepalive = {"tcp_keepalive": 1, "tcp_keepalive_idle": 10, "tcp_keepalive_intvl": 2}
        for name, value in {"linger": 100, "ipv6": ":" in host, **keepalive, **options}.items():
            setattr(opened, name, value)
        return opened

    def _admit_only(self, folder: Path) -> Any:
        from zmq.auth.thread import ThreadAuthenticator

        allowed = {_read_key(path)[0] for path in folder.glob("*.key")}
        if not allowed:
            raise FluostreamError(f"{folder} holds no *.key files. Copy the clients' keys there.")
        guard = ThreadAuthenticator(self._context, log=logging.getLogger("zmq.auth"))
        guard.start()
        guard.configure_curve_callback("*", _AllowList(allowed))
        return guard


class _AllowList:
    def __init__(self, keys: set[bytes]) -> None:
        self._keys, self._reported = keys, set[bytes]()

    def callback(self, domain: str, key: bytes) -> bool:
        if key not in self._keys and key not in self._reported and len(self._reported) < 100:
            self._reported.add(key)
            logging.getLogger("fluostream").warning(
                "Shut out a client with the unlisted key %r.", key.decode()
            )
        return key in self._keys


def offer(opened: Socket, *parts: bytes) -> bool:
    """Send unless that would wait."""
    try:
        for part in parts[:-1]:
            opened.send(part, _NOW | _MORE)
        opened.send(parts[-1], _NOW)
    except zmq.Again:
        return False
    return True


# Plain integers: arithmetic on pyzmq's enumerations costs more than sending does.
_NOW, _MORE = int(zmq.DONTWAIT), int(zmq.SNDMORE)


def pending(opened: Socket, most: int = 256) -> Iterator[tuple[bytes | None, bytes]]:
    """Up to `most` waiting messages, each with its sender if the socket is a ROUTER.

    A message of several parts is none of ours, and comes out empty.
    """
    routed = opened.type == zmq.ROUTER
    with suppress(zmq.Again):
        for _ in range(most):
            sender = opened.recv(_NOW) if routed else None
            part = opened.recv(_NOW, copy=False)
            content = b"" if part.more else part.bytes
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


def make_keys(folder: Path, name: str) -> tuple[Path, Path]:
    """Write NAME.key to hand out and NAME.key_secret to keep."""
    from zmq.auth import create_certificates

    if not name.replace("-", "").replace("_", "").isalnum():
        raise FluostreamError("A key's name may have letters, digits, - and _ only.")
    public, secret = folder / f"{name}.key", folder / f"{name}.key_secret"
    if public.exists() or secret.exists():
        raise FluostreamError(f"{folder} has a key named {name} already. Choose another name.")
    folder.mkdir(parents=True, exist_ok=True)
    secret.touch(mode=0o600)
    create_certificates(folder, name)
    return public, secret


def _read_key(path: Path) -> tuple[bytes, bytes | None]:
    from zmq.auth import load_certificate

    try:
        public, secret = load_certificate(path)
        if len(public) == 40 == len(secret or public):
            return public, secret
    except (OSError, ValueError):
        pass
    raise FluostreamError(f"{path} is missing or is no key file. Make one with `fluostream keys`.")


def _key_pair(path: Path) -> tuple[bytes, bytes]:
    public, secret = _read_key(path)
    if secret is None:
        raise FluostreamError(f"{path} is a public key. Give the .key_secret file for --key.")
    return public, secret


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
