"""From the rows of a study to jobs: which model each needs, and where its result goes."""

import os
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

from reconstruction.core.errors import FluostreamError
from reconstruction.readers.expected import FrameOptions
from reconstruction.setup.fingerprints import Fingerprints, fingerprint
from reconstruction.store.hdf5 import read_file
from reconstruction.study.animal import Animal
from reconstruction.study.jobs import INPUTS, Choices, Job, image_inputs
from reconstruction.study.table import Row

_PLAIN_NAME = re.compile(r"\w[\w.-]{0,59}")
_RESERVED_ON_WINDOWS = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)


class Planner:
    """The maker of a study's jobs. `bundled` finds the configuration of a bare name like "slab"."""

    def __init__(
        self, rows: list[Row], out: Path, choices: Choices, bundled: Callable[[str], Path]
    ) -> None:
        self._out, self._choices, self._bundled = out, choices, bundled
        self._fingerprints = Fingerprints()
        self._animal = cache(self._plan_animal)
        self._inputs = {path.resolve() for row in rows for path in row.scan_files}
        self._present = set(os.listdir(out))  # noqa: PTH208
        self._taken = {name.casefold() for name in self._present}

    def job(self, row: Row) -> Job:
        """Raises if the row cannot be run, as far as that shows without solving."""
        if row.problem or not (row.config and row.readings):
            raise FluostreamError(row.problem)
        result = self._out / self._file_name(row.name)
        self._refuse_to_replace(result)
        choices = self._choices_of(row)
        scan = None if choices.excitation else row.readings
        light = (choices.excitation, scan, choices.frames) if choices.calibrate else ()
        animal = self._animal(row.config, *light)
        inputs = image_inputs(row.name, animal, row.readings, choices, self._fingerprints)
        report = self._out / "reports" / f"{result.stem}.html"
        return Job(row.name, animal, row.readings, choices, inputs, result, report, row.line)

    def _choices_of(self, row: Row) -> Choices:
        """The options serve where the row says nothing."""
        common = self._choices
        exposures = {"exposure": row.exposure, "excitation_exposure": row.excitation_exposure}
        own: dict[str, Any] = {key: value for key, value in exposures.items() if value is not None}
        blank = row.blank or common.blank
        # The option's belongs to the option's blank, not to one that the row names.
        blank_excitation = row.blank_excitation or (None if row.blank else common.blank_excitation)
        return replace(
            common,
            excitation=row.excitation or common.excitation,
            blank=blank,
            blank_excitation=blank and blank_excitation,
            frames=replace(common.frames, **own),
        )

    def _plan_animal(
        self,
        config: Path,
        excitation: Path | None = None,
        scan: Path | None = None,
        frames: FrameOptions | None = None,
    ) -> Animal:
        if not config.exists() and not config.suffix:
            with suppress(FluostreamError):
                config = self._bundled(config.name).absolute()
        animal = Animal.plan(config, self._out, self._fingerprints, excitation, scan, frames)
        model = self._out / "models" / f"{animal.identity}.hdf5"
        return replace(animal, model=model, fitted=animal.excitation and model.with_suffix(".toml"))

    def _file_name(self, name: str) -> str:
        """The name itself if every file system takes it; else its letters, and a fingerprint.

        A row keeps the file that it has, wherever it now stands in the table.
        """
        letters = re.sub(r"[\W_]+", "-", name)[:40].strip("-")
        plain, coded = f"{name}.h5", f"{letters}_{fingerprint(name)[:8]}.h5"
        is_safe = _PLAIN_NAME.fullmatch(name) and not _RESERVED_ON_WINDOWS.fullmatch(name)
        is_free = plain in self._present or plain.casefold() not in self._taken
        chosen = plain if is_safe and is_free and coded not in self._present else coded
        self._taken.add(chosen.casefold())
        return chosen

    def _refuse_to_replace(self, result: Path) -> None:
        """Only a batch's own results are replaced. The ledger knows the damaged ones."""
        foreign = result.resolve() in self._inputs
        with suppress(FluostreamError), read_file(result) as file:
            foreign |= file.kind != "result" or INPUTS not in file["metadata"]
        if foreign:
            raise FluostreamError(
                f"Its result would replace {result}, which no batch has made. Choose another "
                "name or another --out."
            )
