"""One source's raw readings as bytes. They are the same on the wire and in a recording."""

import math
import struct
from functools import cache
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
# Added to the encoding of a frame whose header is followed by its channels' exposures.
WITH_EXPOSURES = 128
_EXPOSURES = struct.Struct("<dd")
# For each encoding, the readings' type and offset.
_LAYOUTS = {
    code + flag: (dtype, HEADER.size + extra)
    for code, dtype in ENCODINGS.items()
    for flag, extra in ((0, 0), (WITH_EXPOSURES, _EXPOSURES.size))
}
# The CRC-32 of any message that is followed by its own CRC-32.
_RESIDUE = 0x2144DF1C


class Malformed(Exception):
    """A message that cannot be used. The text says why."""


# Of the readings and of the excitation readings, in ms. 0 stands for one that is not given.
Exposures = tuple[float, float]
NO_EXPOSURES = (0.0, 0.0)


class Form(NamedTuple):
    """What a frame carries. All frames of a scan carry the same."""

    channels: int
    exposure: bool = False
    excitation_exposure: bool = False

    @property
    def has_exposures(self) -> bool:
        return self.exposure or self.excitation_exposure

    def difference(self, other: "Form") -> str:
        """What only one of the two carries, if anything."""
        names = "excitation readings", "an exposure", "an excitation exposure"
        return next((name for name, a, b in zip(names, self, other, strict=True) if a != b), "")


class Frame(NamedTuple):
    """One source's readings. In `values` the excitation readings follow if `channels` is 2."""

    scan: bytes
    source: int
    sources: int
    detectors: int
    channels: int
    values: NDArray[Any]
    exposures: Exposures
    form: Form


@cache
def form_of(channels: int, exposure: bool, excitation_exposure: bool) -> Form:
    """Cached, since a scanner with fibres sends a frame every few microseconds."""
    return Form(channels, exposure, excitation_exposure)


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
    return HEADER.size + _EXPOSURES.size + 16 * detectors + CHECKSUM.size


def encode_frame(
    scan: bytes,
    source: int,
    sources: int,
    encoding: int,
    *channels: NDArray[Any],
    exposures: Exposures = NO_EXPOSURES,
) -> bytes:
    """The channels must be flat, contiguous and of the encoding's type."""
    about = scan, source, sources, len(channels[0]), len(channels)
    if exposures == NO_EXPOSURES:
        return sealed(HEADER.pack(FRAME_START, encoding, *about), *channels)
    header = HEADER.pack(FRAME_START, encoding + WITH_EXPOSURES, *about)
    return sealed(header, _EXPOSURES.pack(*exposures), *channels)


def claimed_size(data: Bytes, start: int = 0) -> int:
    """The size of the frame whose header stands at `start`, or 0 if none does."""
    if len(data) - start < HEADER.size:
        return 0
    opening, encoding, _, _, _, detectors, channels = HEADER.unpack_from(data, start)
    if opening != FRAME_START or encoding not in _LAYOUTS:
        return 0
    dtype, offset = _LAYOUTS[encoding]
    readings: int = channels * detectors
    return offset + readings * dtype.itemsize + CHECKSUM.size


def decode_frame(message: Bytes) -> Frame:
    """Of an intact message that starts as a frame. The values are a view of it."""
    if len(message) < HEADER.size + CHECKSUM.size:
        raise Malformed("a frame is shorter than its header")
    _, encoding, scan, source, sources, detectors, channels = HEADER.unpack_from(message)
    if encoding not in _LAYOUTS or channels not in (1, 2):
        raise Malformed(f"a frame has encoding {encoding} and {channels} channels")
    dtype, offset = _LAYOUTS[encoding]
    size = len(message) - offset - CHECKSUM.size
    if size != channels * detectors * dtype.itemsize:
        raise Malformed(
            f"a frame of {channels} × {detectors} {dtype.name} readings has {size} bytes"
        )
    exposures = NO_EXPOSURES
    if encoding > WITH_EXPOSURES:
        exposures = _EXPOSURES.unpack_from(message, HEADER.size)
        if not all(0 <= ms < math.inf for ms in exposures) or any(exposures[channels:]):
            raise Malformed(f"a frame of {channels} channels has the exposures {exposures}")
    values = np.frombuffer(message, dtype, channels * detectors, offset)
    form = form_of(channels, exposures[0] > 0, exposures[1] > 0)
    return Frame(scan, source, sources, detectors, channels, values, exposures, form)
