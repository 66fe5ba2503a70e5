"""From the rows of a study to jobs: which model each needs, and where its result goes."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from functools import cache
from pathlib import Path

from reconstruction.core.errors import FluostreamError
from reconstruction.setup.config import Config
from reconstruction.setup.config_file import load_config
from reconstruction.setup.fingerprints import Fingerprints, fingerprint
from reconstruction.store.hdf5 import kind_of, read_file
from reconstruction.study.jobs import INPUTS, Choices, Job
from reconstruction.study.table import Row

_PLAIN_NAME = re.compile(r"\w[\w.-]{0,59}")
_RESERVED_ON_WINDOWS = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)


class Planner:
    """`bundled` finds the configuration that a bare name like "slab" stands for."""

    def __init__(
        self, rows: list[Row], out: Path, choices: Choices, bundled: Callable[[str], Path]
    ) -> None:
        self._out, self._choices, self._bundled = out, choices, bundled
        self._fingerprints = Fingerprints()
        self._configured = cache(self._configure)
        self._inputs = {path.resolve() for row in rows for path in row.scan_files}
        self._file_names: set[str] = set()

    def job(self, row: Row) -> Job:
        """Raises if the row cannot be run, as far as that shows without solving."""
        if row.problem or not (row.config and row.readings):
            raise FluostreamError(row.problem)
        result = self._out / self._file_name(row.name)
        self._refuse_to_replace(result)
        config, model = self._configured(row.config)
        excitation = row.excitation or self._choices.excitation
        blank = row.blank or self._choices.blank
        blank_excitation = blank and (self._own_excitation_of_blank(row) or excitation)
        files = row.readings, excitation, blank, blank_excitation
        contents = [path and self._fingerprints.of_data(path) for path in files]
        return Job(
            line=row.line,
            name=row.name,
            config=config,
            model=self._out / "models" / f"{model}.hdf5",
            readings=row.readings,
            excitation=excitation,
            blank=blank,
            blank_excitation=blank_excitation,
            result=result,
            inputs=fingerprint(row.name, model, contents, asdict(self._choices.method)),
            choices=self._choices,
        )

    def _own_excitation_of_blank(self, row: Row) -> Path | None:
        """The option's belongs to the option's blank, not to one that the row names."""
        return row.blank_excitation or (None if row.blank else self._choices.blank_excitation)

    def _configure(self, path: Path) -> tuple[Config, str]:
        if not path.exists() and not path.suffix:
            with suppress(FluostreamError):
                path = self._bundled(path.name).absolute()
        config = load_config(path)
        return config, self._fingerprints.of_model(config)

    def _file_name(self, name: str) -> str:
        """The name itself if every file system takes it; else its letters, and a fingerprint."""
        plain = _PLAIN_NAME.fullmatch(name) and not _RESERVED_ON_WINDOWS.fullmatch(name)
        stem = name
        if not plain or name.casefold() in self._file_names:
            letters = re.sub(r"[\W_]+", "-", name)[:40].strip("-")
            stem = f"{letters}_{fingerprint(name)[:8]}"
        self._file_names.add(stem.casefold())
        return f"{stem}.h5"

    def _refuse_to_replace(self, result: Path) -> None:
        """Only a batch's own results are replaced, and what is left of damaged ones."""
        foreign = result.resolve() in self._inputs
        with suppress(FluostreamError):
            if kind_of(result):
                with read_file(result) as file:
                    foreign = file.kind != "result" or INPUTS not in file["metadata"]
        if foreign:
            raise FluostreamError(
                f"Its result would replace {result}, which no batch has made. Choose another "
                "name or another --out."
            )
