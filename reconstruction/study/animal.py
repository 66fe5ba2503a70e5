"""One animal in one pose: calibrate its configuration and build its model, each only if need be."""

import math
import os
import warnings
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import tomlkit

from reconstruction.build import build_model
from reconstruction.calibration.calibrate import calibrate
from reconstruction.core.atomic import mark, write_atomically
from reconstruction.core.errors import FluostreamError
from reconstruction.core.memory import Memory
from reconstruction.core.progress import Progress, silent
from reconstruction.model.model import Model
from reconstruction.readers.expected import FrameOptions
from reconstruction.readers.text import read_text
from reconstruction.setup.config import Config
from reconstruction.setup.config_file import load_config
from reconstruction.setup.fingerprints import Fingerprints, fingerprint, named_files, set_key
from reconstruction.store.model_file import load_model
from reconstruction.study.steps import Record, update


@dataclass(frozen=True)
class Animal:
    """An animal's configuration file and excitation, and where its model goes.

    With `fitted`, the configuration is written there: calibrated if there is an `excitation` and
    it can be, and else as it stands.
    """

    config: Path
    model: Path
    fitted: Path | None = None
    excitation: Path | None = None
    frames: FrameOptions = field(default_factory=FrameOptions)


class Preparation:
    """The steps from an `Animal` to its model. Each runs on first use. `memory` is in bytes."""

    def __init__(self, animal: Animal, progress: Progress = silent, memory: float = math.inf):
        self._animal, self._progress, self._memory = animal, progress, memory
        self._built: Model | None = None

    @cached_property
    def calibration(self) -> Record:
        animal, prints = self._animal, Fingerprints()
        if (fitted := animal.fitted) is None:
            return Record()
        config = load_config(animal.config)
        excitation = animal.excitation if can_be_calibrated(config) else None
        # The copy names the same files, and limits the build's memory.
        copied = _paths_from(fitted.parent, config), config.reduction.memory_gb
        light = excitation and prints.of_data(excitation)
        inputs = fingerprint(prints.of_model(config), str(copied), light)
        outputs = {fitted: "configuration", fitted.with_suffix(".png"): "picture"}
        return update(outputs, inputs, lambda: self._calibrate(fitted, excitation))

    @cached_property
    def build(self) -> Record:
        self.calibration  # noqa: B018
        config = load_config(self._animal.fitted or self._animal.config)
        inputs = Fingerprints().of_model(config)
        return update({self._animal.model: "model"}, inputs, lambda: self._build(config))

    @cached_property
    def model(self) -> Model:
        if self.build.fresh and self._built:
            return self._built
        remedy = "Give each worker more memory, or loosen the tolerance."
        Memory(self._memory).require(self._animal.model.stat().st_size, "the model", remedy)
        return load_model(self._animal.model)

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.calibration.warnings + self.build.warnings))

    def _calibrate(self, fitted: Path, excitation: Path | None) -> str | None:
        if excitation is None:
            copy_config(self._animal.config, fitted)
            return None
        found = calibrate(self._animal.config, excitation, fitted, progress=self._progress)
        for warning in found.warnings:
            warnings.warn(warning, stacklevel=2)
        return None

    def _build(self, config: Config) -> None:
        limited = self._memory / 1e9 < (config.reduction.memory_gb or math.inf)
        if limited:
            reduction = config.reduction.model_copy(update={"memory_gb": self._memory / 1e9})
            config = config.model_copy(update={"reduction": reduction})
        try:
            self._built = build_model(config, self._animal.model, progress=self._progress)
        except FluostreamError as error:
            if not (limited and "memory_gb" in str(error)):
                raise
            raise FluostreamError(f"{error} Or raise the worker's limit, which sets it.") from None


def prepare_animal(
    config: Path,
    excitation: Path | None,
    folder: Path,
    *,
    anatomy: Path | None = None,
    frames: FrameOptions | None = None,
    progress: Progress = silent,
) -> Path:
    """Bring `fitted.toml` and `model.hdf5` in `folder` up to date, and return the model's path.

    `anatomy` replaces [mesh] file. The warnings of both steps are issued, also if neither ran.
    """
    if anatomy is not None:
        source, config = config, folder / "animal.toml"
        copy_config(source, config, anatomy)
    model, fitted = folder / "model.hdf5", folder / "fitted.toml"
    animal = Animal(config, model, fitted, excitation, frames or FrameOptions())
    for warning in Preparation(animal, progress).warnings:
        warnings.warn(warning, stacklevel=2)
    return model


def can_be_calibrated(config: Config) -> bool:
    in_tissue_terms = config.optics is None or config.optics.excitation.in_tissue_terms
    return in_tissue_terms and "boundary" not in (config.sources.kind, config.detectors.kind)


def copy_config(source: Path, copy: Path, anatomy: Path | None = None) -> None:
    """Write a configuration in another folder, so that it names the same files from there."""
    document: Any = tomlkit.parse(read_text(source))
    for keys, path in _paths_from(copy.parent, load_config(source)).items():
        set_key(document, keys, path)
    if anatomy is not None:
        document["mesh"].pop("shape", None)
        document["mesh"]["file"] = _seen_from(copy.parent, anatomy)
    write_atomically(copy, f"# {mark('configuration')}\n{tomlkit.dumps(document)}".encode())


def _paths_from(folder: Path, config: Config) -> dict[tuple[str, ...], str]:
    return {keys: _seen_from(folder, path) for keys, path in named_files(config).items()}


def _seen_from(folder: Path, path: Path) -> str:
    place = path.parent.resolve() / path.name
    try:
        return Path(os.path.relpath(place, folder.resolve())).as_posix()
    except ValueError:
        # On Windows no relative path leads to another drive.
        return place.as_posix()
