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

RECORDS = ".fluostream"

# The files that a step may write, each with its kind. The first gives the step its name.
Outputs = dict[Path, str]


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


@dataclass(frozen=True)
class Ledger:
    """The records of the steps that have written into a `folder`."""

    folder: Path

    def update(self, outputs: Outputs, inputs: str, make: Callable[[], str | None]) -> Record:
        """Call `make` unless its inputs are the same and its outputs are as it left them."""
        record = self._read(outputs)
        if record.inputs == inputs and record.files == _contents(outputs):
            return record
        return self.write(outputs, inputs, make)

    def write(self, outputs: Outputs, inputs: str, make: Callable[[], str | None]) -> Record:
        """Call `make`, which may leave some outputs out, and may return a summary."""
        self.check(outputs)
        with collected_warnings() as said:
            summary = make()
        record = Record(inputs, _contents(outputs), summary or "", tuple(said))
        write_atomically(self._place(outputs), json.dumps(asdict(record), indent=1).encode())
        return replace(record, fresh=True)

    def check(self, outputs: Outputs) -> None:
        """Refuse to replace others' files. A recorded one is ours, however damaged it looks."""
        recorded = self._read(outputs).files
        for path, kind in outputs.items():
            if path.name not in recorded:
                refuse_to_replace(path, kind)

    def _place(self, outputs: Outputs) -> Path:
        return self.folder / RECORDS / f"{next(iter(outputs)).name}.json"

    def _read(self, outputs: Outputs) -> Record:
        with suppress(OSError, ValueError, TypeError, RecursionError):
            record = Record(**json.loads(self._place(outputs).read_bytes()))
            return replace(record, files=dict(record.files), warnings=tuple(record.warnings))
        return Record()


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """A list that gets the block's warnings to the user. If the block fails, they are issued."""
    said: list[str] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            # Some libraries' notes to programmers are of both kinds.
            warnings.simplefilter("ignore", DeprecationWarning)
            yield said
    except Exception:
        for note in caught:
            warnings.warn(note.message, stacklevel=3)
        raise
    said += dict.fromkeys(str(n.message) for n in caught if issubclass(n.category, UserWarning))


def _contents(outputs: Outputs) -> dict[str, str]:
    found = {}
    for path in outputs:
        with suppress(FluostreamError):
            found[path.name] = Fingerprints().of_data(path)
    return found
