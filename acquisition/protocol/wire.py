"""The bytes of every message. docs/protocol.md is the specification."""

import json
import math
import struct
from collections.abc import Iterator
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from zlib_ng.zlib_ng import crc32

from reconstruction.core.arrays import Bools

MAGIC = b"FLUO"
VERSION = 1
ENCODINGS: dict[int, np.dtype[Any]] = {1: np.dtype("<f8"), 2: np.dtype("<f4"), 3: np.dtype("<u2")}
MAX_CONTROL_BYTES = 1 << 16
MAX_BUNDLE_BYTES = 1 << 18
MAX_LABEL = 200
STATUS_SECONDS = 0.2

_PREFIX = struct.Struct("<4sHBB")
_FRAME = struct.Struct("<4sHBB16sIIII")
_CHECKSUM = struct.Struct("<I")
# The CRC-32 of any message that is followed by its own CRC-32.
_RESIDUE = 0x2144DF1C


class Kind(IntEnum):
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


_FRAME_START = _PREFIX.pack(MAGIC, VERSION, Kind.FRAME, 0)[:-1]


class Malformed(Exception):
    """A message that cannot be used. The text says why."""


class NewerVersion(Malformed):
    """A message of a later protocol version."""


class Frame(NamedTuple):
    """`values` holds the readings, then the excitation readings if `channels` is 2."""

    scan: bytes
    source: int
    sources: int
    detectors: int
    channels: int
    values: NDArray[Any]


class Control(NamedTuple):
    """Any other message: a JSON object, and perhaps binary data."""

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


def frame_size(detectors: int) -> int:
    """The largest frame for this many detectors."""
    return _FRAME.size + 16 * detectors + _CHECKSUM.size


def encode_frame(
    scan: bytes, source: int, sources: int, encoding: int, *channels: NDArray[Any]
) -> bytes:
    """The channels must be contiguous and of the encoding's type."""
    shape = sources, len(channels[0]), len(channels)
    header = _FRAME.pack(MAGIC, VERSION, Kind.FRAME, encoding, scan, source, *shape)
    return _sealed(header, *channels)


def encode(kind: Kind, fields: dict[str, Any], *blobs: Any) -> bytes:
    text = json.dumps(fields, separators=(",", ":"), allow_nan=False).encode()
    return _sealed(_PREFIX.pack(MAGIC, VERSION, kind, 0), text + b"\0" * bool(blobs), *blobs)


def refusal(reason: str, *, retry: bool, scan: bytes | None = None) -> bytes:
    about = {"scan": scan.hex()} if scan else {}
    return encode(Kind.REFUSE, {**about, "reason": reason, "retry": retry})


def checksum(message: bytes) -> str:
    """A message's last four bytes, which serve to name it."""
    return message[-_CHECKSUM.size :].hex()


def split(bundle: bytes) -> Iterator[bytes]:
    """The frames that stand end to end in one message. Any other message comes out whole."""
    start = 0
    while bundle.startswith(_FRAME_START, start) and len(bundle) - start > _FRAME.size:
        _, _, _, encoding, *_, detectors, channels = _FRAME.unpack_from(bundle, start)
        size = channels * detectors * ENCODINGS.get(encoding, ENCODINGS[1]).itemsize
        end = start + _FRAME.size + size + _CHECKSUM.size
        if not bundle.startswith(_FRAME_START, end):
            break
        yield bundle[start:end]
        start = end
    yield bundle[start:]


def decode(message: bytes) -> Frame | Control:
    if message.startswith(_FRAME_START) and crc32(message) == _RESIDUE:
        return _decode_frame(message)
    if len(message) < _PREFIX.size + _CHECKSUM.size or not message.startswith(MAGIC):
        raise Malformed("not a fluostream message")
    _, version, kind, _ = _PREFIX.unpack_from(message)
    if crc32(message) != _RESIDUE:
        raise Malformed("wrong checksum")
    if version > VERSION:
        raise NewerVersion(
            f"protocol version {version} is newer than version {VERSION}; upgrade fluostream"
        )
    if version < 1:
        raise Malformed("there is no protocol version 0")
    text, _, blob = message[_PREFIX.size : -_CHECKSUM.size].partition(b"\0")
    try:
        fields = json.loads(text.decode(), parse_float=_finite, parse_constant=_finite)
        if isinstance(fields, dict):
            return Control(Kind(kind), fields, blob)
    except (ValueError, RecursionError):
        pass
    raise Malformed(f"a message of kind {kind} is unknown or holds no JSON object")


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


def _sealed(*parts: Any) -> bytes:
    running = 0
    for part in parts:
        running = crc32(part, running)
    return b"".join((*parts, _CHECKSUM.pack(running)))


def _decode_frame(message: bytes) -> Frame:
    size = len(message) - _FRAME.size - _CHECKSUM.size
    if size < 0:
        raise Malformed("a frame is shorter than its header")
    _, _, _, encoding, scan, source, sources, detectors, channels = _FRAME.unpack_from(message)
    dtype = ENCODINGS.get(encoding)
    if dtype is None or channels not in (1, 2):
        raise Malformed(f"a frame has encoding {encoding} and {channels} channels")
    if size != channels * detectors * dtype.itemsize:
        raise Malformed(
            f"a frame of {channels} × {detectors} {dtype.name} readings has {size} bytes"
        )
    values = np.frombuffer(message, dtype, channels * detectors, _FRAME.size)
    return Frame(scan, source, sources, detectors, channels, values)


def _finite(text: str) -> float:
    if not math.isfinite(value := float(text)):
        raise ValueError(text)
    return value
