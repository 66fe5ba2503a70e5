"""Stream a Micro-Manager acquisition, as pymmcore-plus runs it.

pymmcore-plus finds an output's methods by their names, so nothing of it is imported here.
"""

import logging
import tempfile
import time
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from acquisition.publisher.publisher import Publisher
from reconstruction.core.errors import FluostreamError
from reconstruction.core.positions import match_positions

_log = logging.getLogger("fluostream")


class _Slot(NamedTuple):
    """A frame's place in a run, which may hold several scans."""

    scan: int
    source: int


class _Waiting(NamedTuple):
    """A frame that waits at `offset` in the temporary file."""

    event: Any
    exposure_ms: float | None
    taken: float
    offset: int


class MicroManagerOutput:
    """An output for `core.mda.run(sequence, output=...)` that sends the frames to a publisher.

    `emission` and `excitation` name channels, which may come in any order. A frame's source follows
    from the stage's position: by the model's layout of sources, or by `positions`, the stage's
    (x, y) for each source. Further visits of the positions are further views, and then scans.

    pymmcore-plus swallows what an output raises. So an error aborts the scan, is logged, and is
    raised by the publisher's next `flush` or at the end of its `with` block.
    """

    def __init__(
        self,
        publisher: Publisher,
        emission: str | None = None,
        excitation: str | None = None,
        *,
        label: str = "",
        positions: ArrayLike | None = None,
    ) -> None:
        if excitation is not None and excitation == emission:
            raise FluostreamError("The emission and the excitation must be different channels.")
        self._publisher, self._label = publisher, label
        self._channels = [emission] if excitation is None else [emission, excitation]
        self._beams = None if positions is None else np.array(positions, float, ndmin=2)
        self._file: IO[bytes] | None = None  # None outside a run, and after an error

    def sequenceStarted(self, sequence: Any, meta: Any = None) -> None:
        self._scan, self._cancelled = 0, False
        self._slots: dict[Hashable, _Slot] | None = None
        self._unplaced: list[_Waiting] = []
        self._unpaired: dict[_Slot, _Waiting] = {}
        with self._reported():
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
            if self._publisher.scan_id is None:
                self._publisher.start_scan(self._label)
            # Events from a list or a generator are known only once they have all happened.
            if sequence.axis_order:
                events = [event for event in sequence if event.action.type == "acquire_image"]
                self._slots = {_key(event): slot for event, slot in self._place(events)}

    def frameReady(self, image: NDArray[Any], event: Any, meta: Mapping[str, Any]) -> None:
        if self._file is None:
            return
        with self._reported():
            exposure_ms = meta.get("exposure_ms") or event.exposure
            frame = _Waiting(event, exposure_ms, time.time(), offset=0)
            if self._slots is None:
                self._unplaced.append(self._put_aside(frame, image))
            elif _channel(event) in self._channels:
                self._take(self._slots[_key(event)], frame, image)

    def sequenceCanceled(self, sequence: Any) -> None:
        self._cancelled = True

    def sequenceFinished(self, sequence: Any) -> None:
        if self._file is None:
            return
        with self._reported(), self._file:
            if self._unplaced:
                frames = {id(frame.event): frame for frame in self._unplaced}
                for event, slot in self._place([frame.event for frame in self._unplaced]):
                    self._take(slot, frames[id(event)], self._read(frames[id(event)]))
            if self._unpaired and not self._cancelled:
                _log.warning("%d sources lack a channel, and are left out.", len(self._unpaired))
            self._publisher.end_scan(aborted=self._cancelled)
        self._file = None

    def _place(self, events: Sequence[Any]) -> list[tuple[Any, _Slot]]:
        """The events of our channels, each with its slot."""
        present = dict.fromkeys(map(_channel, events))
        if absent := [channel for channel in self._channels if channel not in present]:
            raise FluostreamError(f"The run has no channel {absent[0]!r}, only {list(present)}.")
        events = [event for event in events if _channel(event) in self._channels]
        stage = [(event.x_pos or 0.0, event.y_pos or 0.0) for event in events]
        places, visited = np.unique(stage, axis=0, return_inverse=True)
        layout = self._beams if self._beams is not None else self._publisher.source_positions()
        beams = match_positions(places, layout)[visited.ravel()].tolist()
        count, sources = max(beams) + 1, self._publisher.sources
        if layout is None:
            _log.warning(
                "No compressor has told where the sources lie. They are taken to be numbered by "
                "rising y and, fastest, rising x. If they are not, give `positions`."
            )
        if sources % count or (layout is None and count != sources):
            raise FluostreamError(f"The run has {count} positions, for {sources} sources.")
        slots = _slots(list(map(_channel, events)), beams, sources)
        return list(zip(events, slots, strict=True))

    def _take(self, slot: _Slot, frame: _Waiting, image: NDArray[Any]) -> None:
        pair = {_channel(frame.event): (image, frame.exposure_ms)}
        if len(self._channels) == 2:
            if slot not in self._unpaired:
                self._unpaired[slot] = self._put_aside(frame, image)
                return
            frame = self._unpaired.pop(slot)
            pair[_channel(frame.event)] = self._read(frame), frame.exposure_ms
        if slot.scan != self._scan:
            self._scan = slot.scan
            self._publisher.start_scan(self._label, started=frame.taken)
        emission, ms = pair.pop(self._channels[0])
        excitation, excitation_ms = pair.pop(self._channels[-1], (None, None))
        self._publisher.send(
            slot.source, emission, excitation, exposure_ms=ms, excitation_exposure_ms=excitation_ms
        )

    def _put_aside(self, frame: _Waiting, image: NDArray[Any]) -> _Waiting:
        assert self._file is not None
        if not (self._unpaired or self._unplaced):
            self._end = 0
        self._file.seek(offset := self._end)
        np.save(self._file, image)
        self._end = self._file.tell()
        return frame._replace(offset=offset)

    def _read(self, frame: _Waiting) -> NDArray[Any]:
        assert self._file is not None
        self._file.seek(frame.offset)
        return np.asarray(np.load(self._file))

    @contextmanager
    def _reported(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if self._file is not None:
                self._file.close()
            self._file = None
            cause = str(error) if isinstance(error, FluostreamError) else repr(error)
            self._publisher.abort(f"Micro-Manager's frames are not streamed. {cause}")


def _slots(channels: Sequence[str | None], beams: Sequence[int], sources: int) -> list[_Slot]:
    """A beam's first frame in a channel belongs to the first view, its next to the next."""
    count = max(beams) + 1
    visits = Counter[tuple[str | None, int]]()
    latest = dict.fromkeys(channels, 0)
    slots = []
    for channel, beam in zip(channels, beams, strict=True):
        slot = _Slot(*divmod(visits[channel, beam] * count + beam, sources))
        visits[channel, beam] += 1
        if slot.scan < latest[channel]:
            raise FluostreamError(
                "The run repeats a position before it has been to all the others. Make time the "
                "outermost axis, and take no z stack."
            )
        latest[channel] = slot.scan
        slots.append(slot)
    frames = {visits[channel, beam] * count for channel in latest for beam in range(count)}
    if len(frames) > 1 or frames.pop() % sources:
        raise FluostreamError(
            f"The run does not take a frame of each channel for each of the {sources} sources."
        )
    return slots


def _channel(event: Any) -> str | None:
    return event.channel.config if event.channel else None


def _key(event: Any) -> Hashable:
    return frozenset(event.index.items()), _channel(event), event.x_pos, event.y_pos
