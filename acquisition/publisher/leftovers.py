"""What one publisher leaves undelivered, and how the next takes it up."""

import logging
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path

from acquisition.publisher.excitation import scans_with_held_excitation
from acquisition.publisher.outgoing import Ending, Outgoing
from acquisition.publisher.recorder import Recorder, Recording, pending, undelivered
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


def unfinished(recorder: Recorder) -> list[str]:
    """The ids of the scans that can be resumed, oldest first."""
    ended = (Ending.INCOMPLETE, Ending.ABORTED)
    paths = [path for path, note in pending(recorder.folder) if note.ending not in ended]
    ids = [path.stem.rpartition("_")[2] for path in paths]
    return list(dict.fromkeys(ids + scans_with_held_excitation(recorder.folder)))


def require_same_scanner(recording: Recording, signature: Signature) -> None:
    if differences := recording.heading.signature.differences(signature):
        raise FluostreamError(
            f"{recording.path} is from another scanner: {'; '.join(differences)}."
        )


def rescue(scans: Sequence[Outgoing]) -> None:
    """Put each scan that has frames only in memory into a new folder of recordings."""
    exposed = [scan for scan in scans if not all(map(scan.recorded, scan.frames))]
    if not exposed:
        return
    try:
        folder = Path(tempfile.mkdtemp(prefix="fluostream-unsent-"))
        with closing(Recorder(folder)) as recorder:
            for scan in exposed:
                with closing(recorder.begin(scan.heading)) as copy:
                    _move(scan, copy)
                recorder.flush_soon(copy.path)
    except (OSError, FluostreamError) as error:
        _log.warning("The frames that were not delivered cannot be saved: %s", error)


def _move(scan: Outgoing, copy: Recording) -> None:
    """What a full disk did take goes along, so that one file can deliver the whole scan."""
    partial, scan.recording = scan.recording, copy
    copy.remember(ending=scan.ending or "", model=scan.model)
    try:
        for source, message in scan.frames.items():
            if message:
                copy.append(source, message)
        if partial:
            for source in partial.places.keys() - copy.places.keys():
                if recorded := partial.read(source):
                    copy.append(source, recorded)
            partial.settle()
    finally:
        if not copy.places:
            scan.recording = partial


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
