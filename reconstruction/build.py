"""The offline stage, from a configuration to a model."""

from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np

from reconstruction import advice
from reconstruction.core.arrays import Floats, digest
from reconstruction.core.atomic import check_writable
from reconstruction.core.errors import FluostreamError
from reconstruction.core.progress import Progress, silent
from reconstruction.core.threads import serial_blas
from reconstruction.forward import fields
from reconstruction.forward.optodes import Optodes
from reconstruction.forward.problem import Problem
from reconstruction.model.model import Model
from reconstruction.model.scene import Scene
from reconstruction.reading_rules import ReadingRules, reading_rules
from reconstruction.setup.config import Config
from reconstruction.setup.config_file import load_config
from reconstruction.setup.problem import make_problem, memory_of
from reconstruction.store.hdf5 import read_file
from reconstruction.store.model_file import save_model
from reconstruction.store.problem_file import problem_contents
from reconstruction.weighting import choose_kind, reduce_weighted, weighs_afterwards


@serial_blas()
def build_model(
    config: Config | str | PathLike[str],
    path: str | PathLike[str] | None = None,
    *,
    progress: Progress = silent,
) -> Model:
    """Build the certified model of a configuration or its file, and save it at `path` if given."""
    config = config if isinstance(config, Config) else load_config(config)
    if path is not None:
        check_writable(Path(path))
    progress("Meshing", None)
    problem = make_problem(config)
    rules = reading_rules(config, problem)
    model = _model_of(config, problem, rules, progress)
    if path is not None:
        progress("Writing the model", None)
        save_model(model, Path(path), problem_contents(problem), _origin(config, problem, rules))
    return model


def is_current(config: Config, path: Path) -> bool:
    """Whether `path` holds the model of this configuration and of the files that it names."""
    problem = make_problem(config)
    origin = _origin(config, problem, reading_rules(config, problem))
    try:
        with read_file(path, "model") as file:
            return all(file[name] == value for name, value in origin.items())
    except FluostreamError:
        return False


def _model_of(config: Config, problem: Problem, rules: ReadingRules, progress: Progress) -> Model:
    kind, memory = choose_kind(config, problem), memory_of(config)
    factors = fields.factorise(problem, memory, progress)
    light = None
    if rules.born or rules.bleed or kind in ("born", "frames"):
        progress("Modelling the excitation light", None)
        size = 16 * len(problem.sources) * len(problem.detectors)
        memory.require(size, "the excitation of every pair", "Set [readings] born = false.")
        light = fields.direct_light(factors[0], problem.sources, problem.detectors)
        light = np.ascontiguousarray(light.T)
        advice.check_light(problem, light, rules.measured)
    found = reduce_weighted(config, problem, factors, light, rules.measured, progress)

    if problem.has_point_optodes and kind == "uniform" and config.version == 1:
        advice.check_balance(problem, found.penalty, light, rules.measured)

    weights = found.weights
    tables = weights.sources, weights.detectors, weights.pairs
    arrays = [table for table in tables if isinstance(table, np.ndarray)]
    identity = digest(found.source_modes, found.detector_modes, *arrays)
    compression = replace(
        rules.without_modes(problem),
        signature=replace(problem.signature, model=identity[:8] + rules.fingerprint()[:8]),
        source_modes=found.source_modes,
        detector_modes=found.detector_modes,
        born_weights=weighs_afterwards(config, kind),
        excitation=light,
        weights=weights,
    )
    support = np.flatnonzero(problem.support)
    return Model(
        compression=compression,
        reduced=found.reduced,
        certificate=found.certificate,
        scene=_scene_of(problem),
        support=support,
        norm_weights=problem.mesh.lumped_mass[support] * found.penalty,
        source_duals=_duals(problem.sources, found.source_modes),
        detector_duals=_duals(problem.detectors, found.detector_modes),
    )


def _scene_of(problem: Problem) -> Scene:
    return Scene(
        mesh=problem.mesh,
        source_positions=problem.sources.positions,
        detector_positions=problem.detectors.positions,
        unit=problem.unit,
        regions=problem.regions,
        volume=problem.volume,
    )


def _duals(optodes: Optodes, modes: Floats) -> Floats | None:
    return None if optodes.gram is None else optodes.gram @ modes


def _origin(config: Config, problem: Problem, rules: ReadingRules) -> dict[str, str]:
    settings = config.model_dump_json(exclude={"phantom", "noise", "scan"}, exclude_defaults=True)
    signature = problem.signature
    parts = [signature.mesh, signature.optics, signature.optodes]
    parts += [rules.fingerprint(), digest(problem.support)]
    return {"configuration": settings, "inputs": "".join(parts)}
