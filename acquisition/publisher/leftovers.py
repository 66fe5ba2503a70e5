"""What one publisher leaves undelivered, and how the next takes it up."""

import logging
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from acquisition.publisher.outgoing import Ending, Outgoing
from acquisition.publisher.recorder import Recorder, Recording, undelivered
from reconstruction.core.errors import FluostreamError
from reconstruction.core.signature import Signature

_MOST_NAMED = 10
_log = logging.getLogger("fluostream")


def leftovers(recorder: Recorder, signature: Signature) -> Iterator[Outgoing]:
    """The undelivered scans of this scanner, oldest first."""
    for path in undelivered(recorder.folder):
        try:
            recording = Recording.load(path)
            require_same_scanner(recording, signature)
        except (FluostreamError, OSError) as error:
            _log.warning("A recording is not delivered. %s", error)
            continue
        scan = Outgoing(recording.heading, recording, leftover=True)
        ending = recording.note.ending
        scan.ending = Ending(ending) if ending in list(Ending) else Ending.PAUSED
        yield scan


def require_same_scanner(recording: Recording, signature: Signature) -> None:
    if differences := recording.heading.signature.differences(signature):
        raise FluostreamError(
            f"{recording.path} is from another scanner: {'; '.join(differences)}."
        )


def rescue(scans: Sequence[Outgoing]) -> None:
    """Put the frames that are only in memory into a new folder of recordings."""
    exposed = [scan for scan in scans if scan.recording is None and scan.frames]
    if not exposed:
        return
    try:
        folder = Path(tempfile.mkdtemp(prefix="fluostream-unsent-"))
        with closing(Recorder(folder)) as recorder:
            for scan in exposed:
                heading = replace(scan.heading, frame_shape=scan.frame_shape)
                scan.recording = recorder.begin(heading)
                scan.recording.remember(ending=scan.ending or "", model=scan.model)
                with closing(scan.recording):
                    for source, message in scan.frames.items():
                        recorder.record(scan.recording, source, message)
    except (OSError, FluostreamError) as error:
        _log.warning("The frames that were not delivered cannot be saved: %s", error)


def account(scans: Sequence[Outgoing]) -> str:
    """What the compressor has not confirmed, and what became of it. Empty if there is nothing."""
    scans = [scan for scan in scans if scan.frames]
    if not scans:
        return ""
    names = [f"{len(scan.frames)} of scan {scan.name}" for scan in scans[:_MOST_NAMED]]
    if len(scans) > _MOST_NAMED:
        names.append(f"those of {len(scans) - _MOST_NAMED} more scans")
    sentences = [f"The compressor has not confirmed these frames: {', '.join(names)}."]
    for folder in sorted({scan.recording.path.parent for scan in scans if scan.recording}):
        sentences.append(
            f"They are kept in {folder}. Deliver them with `fluostream replay MODEL {folder} "
            "--unsent`, or give that folder as `record` to the next Publisher."
        )
    if dropped := sum(not scan.recorded(source) for scan in scans for source in scan.frames):
        sentences.append(f"{dropped} frames are in no recording, and are dropped.")
    return " ".join(sentences)
