"""A scan on its way to the compressor."""

import operator
import time
from collections import deque
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any

import numpy as np

from acquisition.protocol.events import scan_name
from acquisition.publisher.packing import start_fields
from acquisition.publisher.recorder import Recording
from reconstruction.core.arrays import Bools
from reconstruction.core.errors import FluostreamError, printable
from reconstruction.core.shapes import Shape, check_frame, shape_text
from reconstruction.store.frames import Form
from reconstruction.store.recording_file import Heading

# Stands for a frame that only the recording has.
ON_DISK = b""


class Ending(StrEnum):
    """How a scan ended. The last two leave it open at the compressor, so it can be resumed."""

    INCOMPLETE = "incomplete"  # unless all its sources were sent
    ABORTED = "aborted"
    INTERRUPTED = "interrupted"  # reported as aborted
    PAUSED = "paused"  # not reported: its scanner died, and is about to go on


@dataclass(eq=False)
class Outgoing:
    """A scan with frames or an end still to be confirmed.

    `frames` has those not yet durable, `issued` flags every source that `send` was given, and
    `sent_after` has the last poll before each frame in flight. A `leftover` is an earlier
    publisher's scan, whose troubles must not stop this one's. `model` is the fingerprint of the
    model that took the scan, or until then of the last that took one of this scanner's.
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
    model: str = ""
    takes_exposures: bool = False  # whether the compressor does
    finished: float | None = None  # when it was ended or whole, by the steady clock

    def __post_init__(self) -> None:
        self.key = bytes.fromhex(self.heading.scan)
        self.issued = bytearray(self.heading.signature.sources)
        self.given = 0
        self.form: Form | None = None
        self.frame_shape: Shape | None = self.heading.frame_shape
        self.start: dict[str, Any] = start_fields(self.heading)
        if self.recording:
            self.form = self.recording.form
            self.frames = dict.fromkeys(self.recording.places, ON_DISK)
            self.unsent.extend(self.frames)
            if self.recording.note.model:
                self.bind(self.recording.note.model)

    @property
    def name(self) -> str:
        return printable(scan_name(self.heading.label, self.heading.scan))

    @property
    def whole(self) -> bool:
        return self.given == len(self.issued)

    def expect(self, model: str) -> None:
        """Note the model that the scanner works with, unless the scan is bound to one."""
        if "model" not in self.start:
            self.model = model
            if self.recording:
                self.recording.remember(model=model)

    def bind(self, model: str) -> None:
        """The compressor may come back for another animal, with a model of the same shape."""
        self.expect(model)
        self.start.setdefault("model", model)

    def finish(self) -> None:
        if self.finished is None:
            self.finished = time.monotonic()

    def outage_fields(self) -> dict[str, Any]:
        """For a START: what tells a compressor that the scan is from before its time."""
        if self.finished is None or not self.model or "model" in self.start:
            return {}
        return {"last_model": self.model, "age": round(time.monotonic() - self.finished, 3)}

    def require_new(self, source: int) -> int:
        sources = len(self.issued)
        if not 0 <= source < sources or self.issued[source]:
            raise FluostreamError(
                f"Source {source} was sent already, or is not in 0 to {sources - 1}."
            )
        return operator.index(source)

    def check_form(self, form: Form) -> None:
        if self.form and (difference := form.difference(self.form)):
            raise FluostreamError(f"Give {difference} with every frame of a scan or with none.")

    def take_shape(self, picture: Shape | None, camera: Shape | None) -> None:
        """All pictures of a scan lie the same way round, which is the camera's if that is known."""
        if picture is None or picture == self.frame_shape:
            return
        check_frame(picture, self.heading.signature.detectors, camera, "Publisher.send")
        if self.frame_shape:
            raise FluostreamError(
                f"This frame is {shape_text(picture)}, but the scan's earlier ones are "
                f"{shape_text(self.frame_shape)}. Give all the same way round."
            )
        self.frame_shape = picture
        self.heading = replace(self.heading, frame_shape=picture)
        if self.recording:
            self.recording.heading = self.heading

    def recorded(self, source: int) -> bool:
        return self.recording is not None and source in self.recording.places

    def measured(self) -> Bools:
        """The sources that were given to `send`, now or before a restart."""
        flags = np.frombuffer(self.issued, bool).copy()
        if self.recording:
            flags[list(self.recording.places)] = True
        return flags
