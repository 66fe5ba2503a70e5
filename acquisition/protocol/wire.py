"""The bytes of every message. docs/protocol.md is the specification."""

import json
import math
import struct
from collections.abc import Iterator
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from reconstruction.core.arrays import Bools
from reconstruction.store import frames
from reconstruction.store.frames import ENCODINGS as ENCODINGS
from reconstruction.store.frames import Frame as Frame
from reconstruction.store.frames import Malformed as Malformed
from reconstruction.store.frames import encode_frame as encode_frame
from reconstruction.store.frames import frame_size as frame_size

MAGIC = b"FLUO"
VERSION = 1
# That of a compressed scan which a reader of version 1 would take for another.
LATER_TALLY_VERSION = 2
MAX_CONTROL_BYTES = 1 << 16
MAX_BUNDLE_BYTES = 1 << 18
MAX_LABEL = 200
STATUS_SECONDS = 0.2

_PREFIX = struct.Struct("<4sHBB")


class Kind(IntEnum):
    """The type of a message."""

    FRAME = 1
    START = 2
    END = 3
    ACK = 4
    REFUSE = 5
    HELLO = 6
    TALLY = 7
    PREVIEW = 8
    SAVED = 9
    STATUS = 10
    IMAGE = 11


class NewerVersion(Malformed):
    """A message of a later protocol version."""


class Unreadable(Malformed):
    """An intact message that cannot be understood, so that sending it again cannot help."""


class Control(NamedTuple):
    """A message that is no frame: a JSON object, and perhaps binary data."""

    kind: Kind
    fields: dict[str, Any]
    blob: bytes = b""

    def get(self, name: str, kind: type, default: Any = None) -> Any:
        """A field of that type. Without a default it is required."""
        value = self.fields.get(name, default)
        if kind is float and type(value) is int and abs(value) < 1e300:
            value = float(value)
        if type(value) is not kind or (isinstance(value, float) and not math.isfinite(value)):
            raise Malformed(f"{self.kind.name} needs a field '{name}' of type {kind.__name__}")
        return value

    @property
    def scan(self) -> bytes:
        try:
            if len(scan := bytes.fromhex(self.get("scan", str))) == 16:
                return scan
        except ValueError:
            pass
        raise Malformed("the field 'scan' must be 32 hexadecimal digits")


def encode(kind: Kind, fields: dict[str, Any], *blobs: Any, version: int = VERSION) -> bytes:
    text = json.dumps(fields, separators=(",", ":"), allow_nan=False).encode()
    return frames.sealed(_PREFIX.pack(MAGIC, version, kind, 0), text + b"\0" * bool(blobs), *blobs)


def refusal(reason: str, *, retry: bool, scan: bytes | None = None, **about: object) -> bytes:
    about |= {"scan": scan.hex()} if scan else {}
    return encode(Kind.REFUSE, {**about, "reason": reason, "retry": retry})


def checksum(message: bytes) -> str:
    """A message's last four bytes, which serve to name it."""
    return message[-frames.CHECKSUM.size :].hex()


def split(bundle: frames.Bytes) -> Iterator[frames.Bytes]:
    """The frames that stand end to end in one message. Any other message comes out whole."""
    start, size = 0, frames.claimed_size(bundle)
    while size and (following := frames.claimed_size(bundle, start + size)):
        yield bundle[start : start + size]
        start += size
        size = following
    yield bundle[start:]


def decode(message: frames.Bytes) -> Frame | Control:
    if message[: len(frames.FRAME_START)] == frames.FRAME_START and frames.intact(message):
        return frames.decode_frame(message)
    if len(message) < _PREFIX.size + frames.CHECKSUM.size or message[: len(MAGIC)] != MAGIC:
        raise Malformed("not a fluostream message")
    if not frames.intact(message):
        raise Malformed("wrong checksum")
    _, version, kind, _ = _PREFIX.unpack_from(message)
    newest = LATER_TALLY_VERSION if kind in (Kind.TALLY, Kind.PREVIEW) else VERSION
    if version > newest:
        raise NewerVersion(
            f"protocol version {version} is newer than version {newest}; upgrade fluostream"
        )
    if version < 1:
        raise Unreadable("there is no protocol version 0")
    if not min(Kind) <= kind <= max(Kind):
        raise Unreadable(f"a message of kind {kind} is unknown")
    body = bytes(message[_PREFIX.size : -frames.CHECKSUM.size])
    text, _, blob = body.partition(b"\0")
    return Control(Kind(kind), _json_object(text, Kind(kind)), blob)


def decode_control(message: bytes) -> Control:
    if isinstance(decoded := decode(message), Frame):
        raise Malformed("a frame was sent to the wrong port")
    return decoded


def pack_sources(seen: Bools) -> str:
    """A set of sources as hexadecimal bytes: source s is bit s % 8 of byte s // 8."""
    return np.packbits(seen, bitorder="little").tobytes().hex()


def unpack_sources(text: str, count: int) -> Bools:
    try:
        bits = np.frombuffer(bytes.fromhex(text), np.uint8)
    except ValueError:
        raise Malformed("a set of sources must be hexadecimal") from None
    return np.unpackbits(bits, count=count, bitorder="little").view(bool)


def _json_object(text: bytes, kind: Kind) -> dict[str, Any]:
    def finite(number: str) -> float:
        if not math.isfinite(value := float(number)):
            raise Unreadable(f"{kind.name} holds {number[:20]}, and numbers must be finite")
        return value

    try:
        fields = json.loads(text.decode(), parse_float=finite, parse_constant=finite)
    except ValueError as error:
        raise Unreadable(f"{kind.name} holds no JSON in UTF-8 ({error})") from None
    except RecursionError:
        raise Unreadable(f"{kind.name} is nested too deeply") from None
    if not isinstance(fields, dict):
        raise Unreadable(f"{kind.name} holds no JSON object")
    return fields
