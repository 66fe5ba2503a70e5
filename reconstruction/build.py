"""The offline stage, from a configuration to a model."""

from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from reconstruction.building import advice
from reconstruction.building.plan import BuildPlan, plan_build
from reconstruction.building.reading_rules import reading_rules, scanner_fingerprint
from reconstruction.building.reduce import ReductionTask, reduce_problem
from reconstruction.building.smooth import background_tables, with_smooth_parts
from reconstruction.core.atomic import check_writable
from reconstruction.core.errors import FluostreamError
from reconstruction.core.progress import Progress, silent
from reconstruction.core.threads import serial_blas
from reconstruction.forward import fields
from reconstruction.forward.problem import Problem
from reconstruction.model.compression import Compression
from reconstruction.model.model import Model
from reconstruction.model.preprocessing import Preprocessing
from reconstruction.model.scene import Scene
from reconstruction.readers.mesh_file import MeshFile
from reconstruction.setup.config import Config
from reconstruction.setup.config_file import load_config
from reconstruction.setup.fingerprints import Fingerprints
from reconstruction.setup.problem import make_problem, memory_of
from reconstruction.store.hdf5 import read_file
from reconstruction.store.model_file import save_model
from reconstruction.store.problem_file import problem_contents


@serial_blas()
def build_model(
    config: Config | str | PathLike[str],
    path: str | PathLike[str] | None = None,
    *,
    source: MeshFile | None = None,
    progress: Progress = silent,
) -> Model:
    """Build the certified model of a configuration or its file, and save it at `path` if given.

    `source` is the configuration's mesh, if that has been read already.
    """
    config = config if isinstance(config, Config) else load_config(config)
    if path is not None:
        check_writable(Path(path))
    progress("Meshing", None)
    problem = make_problem(config, source)
    # Taken now, so that a file that changes during the build makes the model out of date.
    origin = {} if path is None else _origin(config)
    rules = reading_rules(config, problem)
    plan = plan_build(config, problem, rules.measured)
    model = _model_of(config, problem, rules, plan, progress)
    if path is not None:
        progress("Writing the model", None)
        origin |= plan.weights.attributes()
        save_model(model, Path(path), problem_contents(problem), origin)
    return model


def is_current(config: Config, path: Path) -> bool:
    """Whether `path` holds the model of this configuration and of the files that it names."""
    inputs = Fingerprints().of_model(config)
    try:
        with read_file(path, "model") as file:
            return bool(file.get("inputs") == inputs)
    except FluostreamError:
        return False


def _model_of(
    config: Config, problem: Problem, rules: Preprocessing, plan: BuildPlan, progress: Progress
) -> Model:
    kind, memory, measured = plan.weights.kind, memory_of(config), rules.measured
    factors = fields.factorise(problem, memory, progress)
    light = None
    if rules.born or rules.bleed or kind in ("born", "frames"):
        progress("Modelling the excitation light", None)
        remedy = "Set [readings] born = false."
        memory.require(16 * measured.size, "the excitation of every pair", remedy)
        light = fields.excitation_table(factors[0], problem)
        advice.check_light(problem, light, measured)
    tables = background_tables(problem, factors, light)
    found = reduce_problem(ReductionTask(problem, plan, light, measured, memory, progress), factors)
    if problem.has_point_optodes and kind == "uniform" and config.version == 1:
        advice.check_balance(problem, found.penalty, light, measured)

    signature = replace(
        problem.signature,
        model=found.space.fingerprint()[:8] + rules.fingerprint()[:8],
        weighting=kind,
        scanner=scanner_fingerprint(config, rules),
    )
    support = np.flatnonzero(problem.support)
    model = Model(
        compression=Compression(signature, replace(rules, excitation=light), found.space),
        reduced=found.reduced,
        certificate=found.certificate,
        scene=_scene_of(problem),
        support=support,
        norm_weights=problem.mesh.lumped_mass[support] * found.penalty,
        excitation_misfit=config.readings.excitation_misfit,
    )
    progress("Modelling the background and the errors", None)
    return with_smooth_parts(model, problem, config, tables)


def _scene_of(problem: Problem) -> Scene:
    return Scene(
        mesh=problem.mesh,
        source_positions=problem.sources.positions,
        detector_positions=problem.detectors.positions,
        unit=problem.unit,
        regions=problem.regions,
        volume=problem.volume,
    )


def _origin(config: Config) -> dict[str, Any]:
    settings = config.model_dump_json(exclude={"phantom", "noise", "scan"}, exclude_defaults=True)
    return {"configuration": settings, "inputs": Fingerprints().of_model(config)}
