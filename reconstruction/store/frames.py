"""One source's raw readings as bytes. They are the same on the wire and in a recording."""

import struct
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from zlib_ng.zlib_ng import crc32

Bytes = bytes | memoryview

ENCODINGS: dict[int, np.dtype[Any]] = {1: np.dtype("<f8"), 2: np.dtype("<f4"), 3: np.dtype("<u2")}
# The protocol's magic, its version 1, and the kind FRAME.
FRAME_START = b"FLUO\x01\x00\x01"
CHECKSUM = struct.Struct("<I")
HEADER = struct.Struct("<7sB16sIIII")
# The CRC-32 of any message that is followed by its own CRC-32.
_RESIDUE = 0x2144DF1C


class Malformed(Exception):
    """A message that cannot be used. The text says why."""


class Frame(NamedTuple):
    """`values` holds the readings, then the excitation readings if `channels` is 2."""

    scan: bytes
    source: int
    sources: int
    detectors: int
    channels: int
    values: NDArray[Any]


def sealed(*parts: Any) -> bytes:
    """The parts end to end, and then their checksum."""
    running = 0
    for part in parts:
        running = crc32(part, running)
    return b"".join((*parts, CHECKSUM.pack(running)))


def intact(message: Bytes) -> bool:
    return crc32(message) == _RESIDUE


def frame_size(detectors: int) -> int:
    """The largest frame for this many detectors."""
    return HEADER.size + 16 * detectors + CHECKSUM.size


def encode_frame(
    scan: bytes, source: int, sources: int, encoding: int, *channels: NDArray[Any]
) -> bytes:
    """The channels must be flat, contiguous and of the encoding's type."""
    counts = sources, len(channels[0]), len(channels)
    return sealed(HEADER.pack(FRAME_START, encoding, scan, source, *counts), *channels)


def claimed_size(data: Bytes, start: int = 0) -> int:
    """The size of the frame whose header stands at `start`, or 0 if none does."""
    if len(data) - start < HEADER.size:
        return 0
    opening, encoding, _, _, _, detectors, channels = HEADER.unpack_from(data, start)
    if opening != FRAME_START or encoding not in ENCODINGS:
        return 0
    readings: int = channels * detectors
    return HEADER.size + readings * ENCODINGS[encoding].itemsize + CHECKSUM.size


def decode_frame(message: Bytes) -> Frame:
    """Of an intact message that starts as a frame. The values are a view of it."""
    size = len(message) - HEADER.size - CHECKSUM.size
    if size < 0:
        raise Malformed("a frame is shorter than its header")
    _, encoding, scan, source, sources, detectors, channels = HEADER.unpack_from(message)
    dtype = ENCODINGS.get(encoding)
    if dtype is None or channels not in (1, 2):
        raise Malformed(f"a frame has encoding {encoding} and {channels} channels")
    if size != channels * detectors * dtype.itemsize:
        raise Malformed(
            f"a frame of {channels} × {detectors} {dtype.name} readings has {size} bytes"
        )
    values = np.frombuffer(message, dtype, channels * detectors, HEADER.size)
    return Frame(scan, source, sources, detectors, channels, values)
