"""The offline stage, from a configuration to a model."""

from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from reconstruction.core.arrays import Bools, Floats, digest
from reconstruction.core.atomic import check_writable
from reconstruction.core.errors import FluostreamError
from reconstruction.core.progress import Progress, silent
from reconstruction.forward import fields
from reconstruction.forward.problem import Problem
from reconstruction.model.compression import Compression
from reconstruction.model.model import Model
from reconstruction.model.scene import Scene
from reconstruction.reduce_problem import reduce_problem
from reconstruction.setup.config import Config
from reconstruction.setup.config_file import load_config
from reconstruction.setup.pairs import dark_offsets, linked_pairs
from reconstruction.setup.problem import make_problem, memory_of
from reconstruction.store.hdf5 import read_file
from reconstruction.store.model_file import save_model
from reconstruction.store.problem_file import problem_contents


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
    rules = _reading_rules(problem, config)
    model = _reduce_problem(problem, rules, config, progress)
    if path is not None:
        progress("Writing the model", None)
        save_model(model, Path(path), problem_contents(problem), _origin(problem, rules, config))
    return model


def is_current(config: Config, path: Path) -> bool:
    """Whether `path` holds the model of this configuration and of the files that it names."""
    problem = make_problem(config)
    origin = _origin(problem, _reading_rules(problem, config), config)
    try:
        with read_file(path, "model") as file:
            return all(file[name] == value for name, value in origin.items())
    except FluostreamError:
        return False


def _origin(problem: Problem, rules: dict[str, Any], config: Config) -> dict[str, str]:
    settings = config.model_dump_json(exclude={"phantom", "noise", "scan"}, exclude_defaults=True)
    signature = problem.signature
    parts = signature.mesh, signature.optics, signature.optodes, _identity(rules, problem.support)
    return {"configuration": settings, "inputs": "".join(parts)}


def _reduce_problem(
    problem: Problem, rules: dict[str, Any], config: Config, progress: Progress
) -> Model:
    memory = memory_of(config)
    optodes, support = (problem.sources, problem.detectors), np.flatnonzero(problem.support)
    mass = problem.mesh.lumped_mass[support]
    factors, excitation = fields.factorise(problem, memory, progress), None
    if rules["born"] or rules["born_weights"]:
        progress("Modelling the excitation light", None)
        size = 16 * len(problem.sources) * len(problem.detectors)
        memory.require(size, "the excitation of every pair", "Set [readings] born = false.")
        excitation = np.ascontiguousarray(fields.direct_light(factors[0], *optodes).T)

    default = "none" if all(side.gram is not None for side in optodes) else "sensitivity"
    sensitivity = (config.support.weighting or default) == "sensitivity"
    reduction = reduce_problem(problem, factors, config.reduction, sensitivity, memory, progress)
    source_modes, detector_modes = reduction.source_modes, reduction.detector_modes
    signature = replace(problem.signature, model=_identity(rules, source_modes, detector_modes))

    def duals(side: int, vectors: Floats) -> Floats | None:
        gram = optodes[side].gram
        return None if gram is None else gram @ vectors

    return Model(
        Compression(signature, source_modes, detector_modes, excitation=excitation, **rules),
        reduction.reduced,
        reduction.certificate,
        Scene(
            problem.mesh,
            problem.sources.positions,
            problem.detectors.positions,
            problem.unit,
            problem.regions,
            problem.volume,
        ),
        support,
        mass * reduction.penalty,
        duals(0, source_modes),
        duals(1, detector_modes),
    )


def _reading_rules(problem: Problem, config: Config) -> dict[str, Any]:
    """The fields of `Compression` that need no solve."""
    section, links = config.readings, linked_pairs(config, problem)
    if section.pair_weights == "born" and not problem.has_point_optodes:
        raise FluostreamError('pair_weights = "born" needs point optodes, not kind = "boundary".')
    return {
        "live_sources": problem.sources.live,
        "live_detectors": problem.detectors.live,
        "dark": dark_offsets(section.dark, len(problem.detectors)),
        "excitation_dark": dark_offsets(section.excitation_dark, len(problem.detectors)),
        "saturation": np.inf if section.saturation is None else section.saturation,
        "born": section.born and problem.has_point_optodes,
        "born_weights": section.pair_weights == "born",
        "links": None if links is None else np.ascontiguousarray(links.T),
    }


def _identity(rules: dict[str, Any], *arrays: Floats | Bools) -> str:
    """A fingerprint of the reading rules and the arrays."""
    given = [value for value in rules.values() if value is not None]
    finite = [np.nan_to_num(np.atleast_1d(value), posinf=0) for value in given]
    return digest(*arrays, *finite)
