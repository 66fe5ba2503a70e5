"""A scan on its way to the compressor."""

from collections import deque
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

import numpy as np

from acquisition.protocol.events import scan_name
from acquisition.publisher.packing import start_fields
from acquisition.publisher.recorder import Recording
from reconstruction.core.arrays import Bools
from reconstruction.core.errors import printable
from reconstruction.core.shapes import Shape
from reconstruction.store.recording_file import Heading

# Stands for a frame that only the recording has.
ON_DISK = b""


class Ending(StrEnum):
    """The last two leave the scan open at the compressor, so that it can be resumed."""

    INCOMPLETE = "incomplete"  # unless all its sources were sent
    ABORTED = "aborted"
    INTERRUPTED = "interrupted"  # reported as aborted
    PAUSED = "paused"  # not reported: its scanner died, and is about to go on


@dataclass(eq=False)
class Outgoing:
    """A scan with frames or an end still to be confirmed.

    `frames` has those not yet durable, `issued` flags every source that `send` was given, and
    `sent_after` has the last poll before each frame in flight. A `leftover` is an earlier
    publisher's scan, whose troubles must not stop this one's.
    """

    heading: Heading
    recording: Recording | None = None
    leftover: bool = False
    frames: dict[int, bytes] = field(default_factory=dict)
    unsent: deque[int] = field(default_factory=deque)
    sent_after: dict[int, int] = field(default_factory=dict)
    durable: Bools | None = None  # None until the compressor has accepted the scan
    ending: Ending | None = None
    closed: bool = False
    model: str = ""  # the fingerprint of the compressor's, once it has answered

    def __post_init__(self) -> None:
        self.key = bytes.fromhex(self.heading.scan)
        self.issued = bytearray(self.heading.signature.sources)
        self.given = 0
        self.channels = 0
        self.frame_shape: Shape | None = self.heading.frame_shape
        self.start: dict[str, Any] = start_fields(self.heading)
        if self.recording:
            self.channels = self.recording.channels
            self.frames = dict.fromkeys(self.recording.places, ON_DISK)
            self.unsent.extend(self.frames)
            # The compressor may meanwhile serve another animal, with a model of the same shape.
            if self.recording.note.model:
                self.start.setdefault("model", self.recording.note.model)

    @property
    def name(self) -> str:
        return printable(scan_name(self.heading.label, self.heading.scan))

    @property
    def whole(self) -> bool:
        return self.given == len(self.issued)

    def recorded(self, source: int) -> bool:
        return self.recording is not None and source in self.recording.places

    def measured(self) -> Bools:
        """The sources that were given to `send`, now or before a restart."""
        flags = np.frombuffer(self.issued, bool).copy()
        if self.recording:
            flags[list(self.recording.places)] = True
        return flags
