"""CURVE keys: their files, and the guard that admits only listed clients."""

import logging
import threading
from contextlib import suppress
from pathlib import Path

import zmq
from zmq.utils import z85

from reconstruction.core.errors import FluostreamError

_KEY_LENGTH = 40
_MOST_REPORTED = 100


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


def public_key(path: Path) -> bytes:
    return _read_key(path)[0]


def key_pair(path: Path) -> tuple[bytes, bytes]:
    public, secret = _read_key(path)
    if secret is None:
        raise FluostreamError(f"{path} is a public key. Give the .key_secret file for --key.")
    return public, secret


def _read_key(path: Path) -> tuple[bytes, bytes | None]:
    from zmq.auth import load_certificate

    with suppress(OSError, ValueError):
        public, secret = load_certificate(path)
        if len(public) == _KEY_LENGTH == len(secret or public):
            return public, secret
    raise FluostreamError(f"{path} is missing or is no key file. Make one with `fluostream keys`.")


def admit_only(folder: Path, context: "zmq.Context[zmq.Socket[bytes]]") -> None:
    """Until `context` ends, its CURVE servers let in only the keys in `folder`.

    A plain thread answers ZeroMQ's authentication requests (ZAP). pyzmq's own authenticator needs
    an event loop that Windows lacks, and there it locks out every client.
    """
    allowed = {public_key(path) for path in folder.glob("*.key")}
    if not allowed:
        raise FluostreamError(f"{folder} holds no *.key files. Copy the clients' keys there.")
    requests = context.socket(zmq.REP)
    requests.linger = 0
    requests.bind("inproc://zeromq.zap.01")
    threading.Thread(target=_answer, args=(requests, allowed), daemon=True).start()


def _answer(requests: "zmq.Socket[bytes]", allowed: set[bytes]) -> None:
    reported: set[bytes] = set()
    with requests, suppress(zmq.ContextTerminated):
        while True:
            version, request, _, _, _, mechanism, *credentials = requests.recv_multipart()
            key = z85.encode(credentials[0]) if mechanism == b"CURVE" else b""
            if key not in allowed and key not in reported and len(reported) < _MOST_REPORTED:
                reported.add(key)
                logging.getLogger("fluostream").warning(
                    "Shut out a client with the unlisted key %r.", key.decode()
                )
            verdict = b"200" if key in allowed else b"400"
            requests.send_multipart([version, request, verdict, b"", b"", b""])
