"""One animal in one pose: calibrate its configuration and build its model, each only if need be."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

from reconstruction.build import build_model
from reconstruction.building.reading_rules import reading_rules
from reconstruction.calibration.calibrate import calibrate
from reconstruction.calibration.fitted_file import copy_config, fitted_files, paths_from
from reconstruction.core.atomic import write_atomically
from reconstruction.core.errors import FluostreamError
from reconstruction.core.memory import Memory
from reconstruction.core.progress import Progress, silent
from reconstruction.model.model import Model
from reconstruction.readers.expected import FrameOptions
from reconstruction.readers.mesh_file import MeshFile
from reconstruction.setup.config import Config
from reconstruction.setup.config_file import load_config
from reconstruction.setup.fingerprints import Fingerprints, fingerprint, named_files
from reconstruction.setup.problem import make_problem, mesh_source
from reconstruction.store.hdf5 import kind_of
from reconstruction.store.model_file import load_model
from reconstruction.store.ownership import refuse_inputs, refuse_to_replace
from reconstruction.store.scan_file import holds_excitation
from reconstruction.study.steps import Ledger, Outputs, Record


@dataclass(frozen=True)
class Animal:
    """An animal in one pose: its configuration, and where its model and its steps' records go.

    With `fitted`, the configuration is written there: calibrated if there is an `excitation`, and
    else as it stands. With `in_scan`, that file is an emission scan, which may hold no excitation.
    `identity` is the fingerprint of all that the model depends on.
    """

    config: Path
    settings: Config
    identity: str
    ledger: Ledger
    model: Path
    fitted: Path | None
    excitation: Path | None
    in_scan: bool
    frames: FrameOptions

    @classmethod
    def plan(
        cls,
        config: Path,
        folder: Path,
        prints: Fingerprints,
        excitation: Path | None = None,
        scan: Path | None = None,
        frames: FrameOptions | None = None,
    ) -> "Animal":
        """It is calibrated, if it can be, with the `excitation` or else with that in the `scan`."""
        settings, frames = load_config(config), frames or FrameOptions()
        identity = prints.of_model(settings)
        light = (excitation or scan) if can_be_calibrated(settings) else None
        if light:
            # The emission's exposure, and its channel in another file, say nothing of the light.
            frames = replace(frames, exposure=None, channel=None if excitation else frames.channel)
            identity = fingerprint(identity, prints.of_scan(light), prints.of_options(frames))
        fitted = folder / "fitted.toml"
        is_in_place = not light and fitted.exists() and fitted.samefile(config)
        return cls(
            config,
            settings,
            identity,
            Ledger(folder),
            model=folder / "model.hdf5",
            fitted=None if is_in_place else fitted,
            excitation=light,
            in_scan=not excitation,
            frames=frames,
        )

    @property
    def picture(self) -> Path | None:
        return self.fitted and self.fitted.with_suffix(".png")

    @property
    def outputs(self) -> Outputs:
        """Those of the calibration."""
        return fitted_files(self.fitted) if self.fitted else {}


class Preparation:
    """The steps from an `Animal` to its model. Each runs on first use. `memory` is in bytes."""

    def __init__(self, animal: Animal, progress: Progress = silent, memory: float = math.inf):
        self._animal, self._progress, self._memory = animal, progress, memory
        self._source: MeshFile | None = None
        self._model: Model | None = None
        self._failure: Exception | None = None
        self.has_built = False

    @cached_property
    def calibration(self) -> Record:
        """Its summary is empty if nothing was fitted."""
        animal = self._animal
        if animal.fitted is None:
            return Record()
        # The fitted configuration also names files, and limits the build's memory.
        paths = list(paths_from(animal.fitted.parent, animal.settings).values())
        inputs = fingerprint(animal.identity, paths, animal.settings.reduction.memory_gb)
        return self._update(animal.outputs, inputs, partial(self._calibrate, animal.fitted))

    @cached_property
    def build(self) -> Record:
        animal = self._animal
        config = load_config(animal.fitted) if self.calibration.files and animal.fitted else None
        inputs = Fingerprints().of_model(config) if config else animal.identity
        build = partial(self._build, config or animal.settings)
        return self._update({animal.model: "model"}, inputs, build)

    @cached_property
    def model(self) -> Model:
        if self.build.fresh and self._model:
            return self._model
        remedy = "Give each worker more memory, or loosen the tolerance."
        Memory(self._memory).require(self._animal.model.stat().st_size, "the model", remedy)
        return load_model(self._animal.model)

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.calibration.warnings + self.build.warnings))

    def _update(self, outputs: Outputs, inputs: str, make: Callable[[], str | None]) -> Record:
        # A step that failed would fail again for each of the animal's scans, and as slowly.
        if self._failure:
            raise self._failure
        try:
            return self._animal.ledger.update(outputs, inputs, make)
        except Exception as error:
            self._failure = error
            raise

    def _calibrate(self, fitted: Path) -> str | None:
        animal = self._animal
        if animal.excitation is None or (animal.in_scan and not self._holds_excitation()):
            # An earlier calibration's picture and map would pass for this animal's.
            for path in animal.outputs:
                path.unlink(missing_ok=True)
            copy_config(animal.config, fitted)
            return None
        # Imported late, since Matplotlib is slow to load and a rerun has no use for it.
        from reconstruction.export.calibration_picture import calibration_png

        found = calibrate(
            animal.config,
            animal.excitation,
            fitted,
            frames=animal.frames,
            source=self._source,
            progress=self._progress,
        )
        write_atomically(fitted.with_suffix(".png"), calibration_png(found))
        self._source = found.source
        for warning in found.warnings:
            warnings.warn(warning, stacklevel=2)
        return found.summary()

    def _holds_excitation(self) -> bool:
        animal, scan = self._animal, self._animal.excitation
        if scan and kind_of(scan) != "result":
            self._progress("Meshing", None)
            self._source = mesh_source(animal.settings)
            problem = make_problem(animal.settings, self._source)
            if holds_excitation(reading_rules(animal.settings, problem), scan, animal.frames):
                return True
        warnings.warn(
            "The optics are not calibrated, for lack of excitation readings.", stacklevel=2
        )
        return False

    def _build(self, config: Config) -> None:
        limited = self._memory / 1e9 < (config.reduction.memory_gb or math.inf)
        if limited:
            reduction = config.reduction.model_copy(update={"memory_gb": self._memory / 1e9})
            config = config.model_copy(update={"reduction": reduction})
        try:
            self._model = build_model(
                config, self._animal.model, source=self._source, progress=self._progress
            )
        except FluostreamError as error:
            if not (limited and "memory_gb" in str(error)):
                raise
            raise FluostreamError(f"{error} Or raise the worker's limit, which sets it.") from None
        self._source, self.has_built = None, True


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
        refuse_to_replace(config, "configuration", source)
        copy_config(source, config, anatomy)
    animal = Animal.plan(config, folder, Fingerprints(), excitation, frames=frames)
    refuse_inputs(animal.outputs, config, *named_files(animal.settings).values())
    for warning in Preparation(animal, progress).warnings:
        warnings.warn(warning, stacklevel=2)
    return animal.model


def can_be_calibrated(config: Config) -> bool:
    in_tissue_terms = config.optics is None or config.optics.excitation.in_tissue_terms
    return in_tissue_terms and "boundary" not in (config.sources.kind, config.detectors.kind)
