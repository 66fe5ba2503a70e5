"""What a monitor knows of the pipeline, from the messages it has seen."""

import math
import time
from collections import deque
from dataclasses import dataclass

from pydantic import BaseModel, ValidationError

from acquisition.dashboard.messages import (
    CompressorStatus,
    Curves,
    Event,
    Image,
    ReconstructorStatus,
)
from acquisition.protocol import wire
from acquisition.protocol.announcement import layers_of
from reconstruction.core.arrays import Floats

_SILENT_SECONDS = 1.5


class Health(BaseModel):
    process: str
    state: str


class Alarm(BaseModel):
    """A trouble that has begun, or with `active` false has ended."""

    process: str
    kind: str
    text: str
    active: bool = True


@dataclass(frozen=True, eq=False)
class Picture:
    image: Image
    slices: dict[str, Floats]
    projections: dict[str, Floats]


class Board:
    """The state of the pipeline, as a display shows it.

    The daemons repeat themselves for monitors that attach late; `news` has each thing once.
    A program that shows the board may add its `own_alarms`, and say what its `activity` is.
    """

    def __init__(self) -> None:
        self.compressor: CompressorStatus | None = None
        self.reconstructor: ReconstructorStatus | None = None
        self.picture: Picture | None = None
        self.latency: dict[str, float] = {}
        self.curves = Curves()
        self.alarms: list[Alarm] = []
        self.own_alarms: list[Alarm] = []
        self.activity = ""
        self.events: list[Event] = []
        self.health = dict.fromkeys(("scanner", "compressor", "reconstructor"), "not seen")
        self.news: deque[BaseModel] = deque(maxlen=1000)
        self._heard: dict[str, tuple[str, float]] = {}
        self._last_image = b""

    def receive(self, data: bytes, now: float) -> None:
        """Take a daemon's message. Stray bytes are ignored; a newer version is not."""
        try:
            message = wire.decode_control(data)
            if message.kind == wire.Kind.IMAGE and data != self._last_image:
                self._show(Picture(Image.model_validate(message.fields), *layers_of(message)))
                self._last_image = data
            elif message.fields.get("process") == "compressor":
                self._from_compressor(CompressorStatus.model_validate(message.fields), now)
            elif message.fields.get("process") == "reconstructor":
                self._from_reconstructor(ReconstructorStatus.model_validate(message.fields), now)
        except wire.NewerVersion:
            raise
        except (wire.Malformed, ValidationError):
            pass

    def tick(self, now: float) -> None:
        """Work out each process's health, and the alarms."""
        states = {}
        for process, (state, heard) in self._heard.items():
            lost = now - heard > _SILENT_SECONDS and state != "stopped"
            states[process] = "no answer" if lost else state
        if self.compressor:
            states["scanner"] = self._scanner_state(self.compressor, states["compressor"])
        for process, state in states.items():
            if state != self.health[process]:
                self.health[process] = state
                self.news.append(Health(process=process, state=state))
                if state == "no answer":
                    text = f"The {process} does not answer. It resumes when it is restarted."
                    self.add_event(Event(time=time.time(), level="warning", text=text))
        self._update_alarms()

    def _update_alarms(self) -> None:
        """What a silent or stopped daemon last said may no longer hold."""
        alarms: dict[tuple[str, str], Alarm] = {
            (status.process, kind): Alarm(process=status.process, kind=kind, text=text)
            for status in (self.compressor, self.reconstructor)
            if status and self.health[status.process] not in ("no answer", "stopped")
            for kind, text in status.alarms.items()
        }
        alarms |= {(alarm.process, alarm.kind): alarm for alarm in self.own_alarms}
        before = {(alarm.process, alarm.kind): alarm for alarm in self.alarms}
        self.news.extend(alarm for key, alarm in alarms.items() if key not in before)
        ended = [alarm for key, alarm in before.items() if key not in alarms]
        self.news.extend(alarm.model_copy(update={"active": False}) for alarm in ended)
        # A full disk is the cause of a backlog, so it is named first.
        self.alarms = sorted(alarms.values(), key=lambda alarm: alarm.kind != "disk")

    @staticmethod
    def _scanner_state(status: CompressorStatus, compressor: str) -> str:
        """A scanner is known only through the compressor."""
        if compressor != "running":
            return "unknown"
        if (math.inf if status.scanner_silence is None else status.scanner_silence) < 1:
            return "sending" if status.frames_per_second else "connected"
        if status.scan and status.scan.status in ("running", "stalled"):
            return "silent"
        return "idle" if status.scan else "not seen"

    def _show(self, picture: Picture) -> None:
        self.picture, self.latency = picture, picture.image.latency or self.latency
        self.news.append(picture.image)

    def _from_compressor(self, status: CompressorStatus, now: float) -> None:
        before, self.compressor = self.compressor, status
        self._heard[status.process] = status.state, now
        counts = {"scan", "resent", "duplicates", "rejected", "waiting_scans"}
        if before is None or before.model_dump(include=counts) != status.model_dump(include=counts):
            self.news.append(status)
        self._add_new(status.events, before.events if before else [])

    def _from_reconstructor(self, status: ReconstructorStatus, now: float) -> None:
        before, self.reconstructor = self.reconstructor, status
        self._heard[status.process] = status.state, now
        self.curves = status.curves or self.curves
        known = [*before.scans, *before.refined] if before else []
        self.news.extend(scan for scan in [*status.scans, *status.refined] if scan not in known)
        self._add_new(status.events, before.events if before else [])

    def _add_new(self, events: list[Event], known: list[Event]) -> None:
        for event in events:
            if event not in known:
                self.add_event(event)

    def add_event(self, event: Event) -> None:
        self.events = sorted([*self.events, event], key=lambda known: known.time)[-100:]
        self.news.append(event)
