"""The file that a scanner records into: a heading, and then each frame as it was sent.

The file only grows, and each frame has its own checksum. So a writer that is killed, or a damaged
block, costs the frames that it touches and no others.
"""

import json
import struct
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from reconstruction.core.errors import FluostreamError
from reconstruction.core.signature import Signature
from reconstruction.store import frames

ENDING = ".frames"
FORMAT_VERSION = 3
MAGIC = b"FLUOSCAN"
_OPENING = struct.Struct("<8sI")
_MOST_HEADING_BYTES = 1 << 20
_SEARCH_BYTES = 1 << 20


@dataclass(frozen=True)
class Heading:
    """A scan's description. `frame_shape` is (rows, columns) if its frames were given in 2D."""

    scan: str
    signature: Signature
    label: str = ""
    started: float = 0.0
    metadata: dict[str, Any] = field(default_factory=dict)
    frame_shape: tuple[int, int] | None = None


class Stored(NamedTuple):
    """An intact frame, and where it stands in the file."""

    offset: int
    size: int
    frame: frames.Frame


def encode_heading(heading: Heading, *, exposures: bool = False) -> bytes:
    """A reader of format 2 would take frames with exposures for damage."""
    facts = asdict(heading)
    facts |= facts.pop("signature")
    text = json.dumps({"format_version": FORMAT_VERSION if exposures else 2, **facts}).encode()
    return frames.sealed(_OPENING.pack(MAGIC, len(text)), text)


def read_heading(file: BinaryIO, path: Path) -> Heading:
    """Leaves `file` at the first frame."""
    opening = file.read(_OPENING.size)
    if not opening.startswith(MAGIC):
        raise FluostreamError(f"{path} is empty or is no recording of a scanner.")
    length = min(int.from_bytes(opening[len(MAGIC) :], "little"), _MOST_HEADING_BYTES)
    rest = file.read(length + frames.CHECKSUM.size)
    damaged = FluostreamError(f"The heading of {path} is damaged. Restore the file from a copy.")
    if not frames.intact(opening + rest):
        raise damaged
    try:
        facts = json.loads(rest[:length])
        if facts["format_version"] > FORMAT_VERSION:
            raise FluostreamError(
                f"{path} has format version {facts['format_version']}; this fluostream reads up to "
                f"version {FORMAT_VERSION}. Upgrade fluostream."
            )
        return _heading(facts)
    except (ValueError, KeyError, TypeError, RecursionError):
        raise damaged from None


def _heading(facts: dict[str, Any]) -> Heading:
    parts = {part.name: facts[part.name] for part in fields(Signature) if part.name in facts}
    frame_shape = None
    if facts["frame_shape"] is not None:
        rows, columns = map(int, facts["frame_shape"])
        frame_shape = rows, columns
    return Heading(
        scan=bytes.fromhex(facts["scan"]).hex(),
        signature=Signature(**parts),
        label=str(facts["label"]),
        started=float(facts["started"]),
        metadata=dict(facts["metadata"]),
        frame_shape=frame_shape,
    )


def stored_frames(file: BinaryIO, heading: Heading) -> Iterator[Stored | None]:
    """The frames from here on, the first of each source. None stands for a damaged stretch."""
    largest = frames.frame_size(heading.signature.detectors)
    offset, seen = file.tell(), set[int]()
    while header := _read_at(file, offset, frames.HEADER.size):
        size = min(frames.claimed_size(header), largest)
        frame = _frame_of(_read_at(file, offset, size), heading)
        if frame is None:
            yield None
            offset = _next_start(file, offset + 1)
            continue
        if frame.source not in seen:
            seen.add(frame.source)
            yield Stored(offset, size, frame)
        offset += size


def _frame_of(message: bytes, heading: Heading) -> frames.Frame | None:
    if not frames.intact(message):
        return None
    try:
        frame = frames.decode_frame(message)
    except frames.Malformed:
        return None
    signature = heading.signature
    fits = frame.detectors == signature.detectors and frame.source < signature.sources
    return frame if fits and frame.scan.hex() == heading.scan else None


def _next_start(file: BinaryIO, offset: int) -> int:
    """Where the next frame may begin, or else an offset past the end."""
    overlap = len(frames.FRAME_START) - 1
    while block := _read_at(file, offset, _SEARCH_BYTES + overlap):
        found = block.find(frames.FRAME_START)
        if found >= 0:
            return offset + found
        offset += _SEARCH_BYTES
    return offset


def _read_at(file: BinaryIO, offset: int, size: int) -> bytes:
    file.seek(offset)
    return file.read(size)
