"""Make files only if they are missing or damaged, or if what they are made from has changed."""

import json
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

from reconstruction.core.atomic import write_atomically
from reconstruction.core.errors import FluostreamError
from reconstruction.setup.fingerprints import Fingerprints
from reconstruction.store.ownership import refuse_to_replace

# The folder beside the outputs that holds their records.
RECORDS = ".fluostream"


@dataclass(frozen=True)
class Record:
    """The record of a step: the fingerprints of its inputs and of each file that it wrote, by name.

    `summary` and `warnings` are what it said. `fresh` tells that it ran just now.
    """

    inputs: str = ""
    files: dict[str, str] = field(default_factory=dict)
    summary: str = ""
    warnings: tuple[str, ...] = ()
    fresh: bool = False


def update(outputs: dict[Path, str], inputs: str, make: Callable[[], str | None]) -> Record:
    """Call `make` unless its `outputs`, which lie in one folder, are as it left them.

    `outputs` gives the kind of each. `make` may leave some out, and may return a summary.
    """
    first = next(iter(outputs))
    place = first.parent / RECORDS / f"{first.name}.json"
    record = _read(place)
    if record.inputs == inputs and record.files == _contents(outputs):
        return record
    for path, kind in outputs.items():
        # One that is damaged may no longer look like ours.
        if path.name not in record.files:
            refuse_to_replace(path, kind)
    with collected_warnings() as said:
        summary = make()
    record = Record(inputs, _contents(outputs), summary or "", tuple(said))
    write_atomically(place, json.dumps(asdict(record), indent=1).encode())
    return replace(record, fresh=True)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """A list that gets the block's warnings to the user. If the block fails, they are issued."""
    said: list[str] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            yield said
    except Exception:
        for note in caught:
            warnings.warn(note.message, stacklevel=3)
        raise
    said += dict.fromkeys(str(n.message) for n in caught if issubclass(n.category, UserWarning))


def _read(place: Path) -> Record:
    with suppress(OSError, ValueError, TypeError, RecursionError):
        record = Record(**json.loads(place.read_bytes()))
        return replace(record, files=dict(record.files), warnings=tuple(record.warnings))
    return Record()


def _contents(outputs: dict[Path, str]) -> dict[str, str]:
    found = {}
    for path in outputs:
        with suppress(FluostreamError):
            found[path.name] = Fingerprints().of_data(path)
    return found
