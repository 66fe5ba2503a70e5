"""Reduce a problem's weighted operator, in the form that the plan asks for."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from reconstruction.building.plan import BuildPlan
from reconstruction.building.routes import reduce_tensor
from reconstruction.building.weighting import factored_weights, pair_weights
from reconstruction.core.arrays import Bools, Floats
from reconstruction.core.errors import FluostreamError
from reconstruction.core.memory import Memory
from reconstruction.core.progress import Progress
from reconstruction.forward import fields
from reconstruction.forward.multifrontal import Factor
from reconstruction.forward.optodes import Optodes
from reconstruction.forward.problem import Problem
from reconstruction.model.data_space import DataSpace, LegacyBornSpace, TableSpace
from reconstruction.model.reduced import Certificate, Reduced, ReducedPairs
from reconstruction.offline.modes import NO_LIGHT
from reconstruction.offline.pairs import WeightedOperator, reduce_pairs
from reconstruction.offline.tolerance import Tolerance

_POWER_STEPS = 12


@dataclass(frozen=True)
class ReductionTask:
    """A problem to reduce. Its modelled excitation `light` and `measured` are tables of pairs."""

    problem: Problem
    plan: BuildPlan
    light: Floats | None
    measured: Bools
    memory: Memory
    progress: Progress


@dataclass(frozen=True)
class Reduction:
    """The reduced operator T_N and the space of its data. The norm of c is Σ w · `penalty` · c²."""

    space: DataSpace
    reduced: Reduced | ReducedPairs
    certificate: Certificate
    penalty: Floats


def reduce_problem(task: ReductionTask, factors: list[Factor]) -> Reduction:
    """`factors` is emptied, so that each can be freed as soon as it has served."""
    plan = task.plan
    if plan.form == "table":
        return _as_table(task, factors)
    found = _as_tensor(task, factors)
    if not plan.strict or not plan.reduction.relative_tolerance:
        return found
    tolerance = plan.reduction.relative_tolerance * _measured_norm(found, task.measured)
    if found.certificate.error_bound <= tolerance:
        return replace(found, certificate=replace(found.certificate, tolerance=tolerance))
    del found
    stricter = plan.reduction.model_copy(update={"tolerance": tolerance})
    factors = fields.factorise(task.problem, task.memory, task.progress)
    return _as_tensor(replace(task, plan=replace(plan, reduction=stricter)), factors)


def _as_tensor(task: ReductionTask, factors: list[Factor]) -> Reduction:
    problem, plan = task.problem, task.plan
    parts: dict[str, Any] = {"view_count": problem.view_count, "weighting": plan.weights.kind}
    if weights := factored_weights(plan.weights, problem, task.light, task.measured):
        parts |= {"source_weights": weights[0], "detector_weights": weights[1]}
        sources, detectors = (
            problem.sources.scaled(weights[0]),
            problem.detectors.scaled(weights[1]),
        )
        problem = replace(problem, sources=sources, detectors=detectors)
    found = reduce_tensor(
        problem, factors, plan.reduction, plan.sensitivity, task.memory, task.progress
    )
    parts |= {
        "source_modes": found.source_modes,
        "detector_modes": found.detector_modes,
        "source_duals": _duals(problem.sources, found.source_modes),
        "detector_duals": _duals(problem.detectors, found.detector_modes),
    }
    space = DataSpace(**parts)
    if plan.form == "legacy-born":
        assert task.light is not None
        space = LegacyBornSpace(**parts, light=task.light)
    return Reduction(space, found.reduced, found.certificate, found.penalty)


def _duals(optodes: Optodes, modes: Floats) -> Floats | None:
    return None if optodes.gram is None else optodes.gram @ modes


def _measured_norm(found: Reduction, measured: Bools) -> float:
    """The norm of T_N over the measured pairs alone, from below, by power iteration."""
    space, reduced, values = found.space, found.reduced, found.reduced.singular_values
    image = values / np.linalg.norm(values)
    for _ in range(_POWER_STEPS):
        table = measured * space.unfold(reduced.expand(values * image))
        image = values * reduced.coordinates(space.fold(table))
        image /= np.linalg.norm(image)
    return float(np.linalg.norm(table))


def _as_table(task: ReductionTask, factors: list[Factor]) -> Reduction:
    problem, plan, memory, progress = task.problem, task.plan, task.memory, task.progress
    support, views = np.flatnonzero(problem.support), problem.view_count
    mass = problem.mesh.lumped_mass[support]
    memory.require(
        24 * len(support) * (len(problem.sources) + len(problem.detectors)),
        "the light of every optode",
        'Set [readings] pair_weights = "frames".',
    )
    progress("Solving for every optode", None)
    u, v = (
        np.hsplit(
            fields.OptodeFields(factors.pop(0), side, support).apply(np.eye(len(side))), views
        )
        for side in (problem.sources, problem.detectors)
    )
    glow = np.vstack([(mass[:, None] * u_b).T @ v_b for u_b, v_b in zip(u, v, strict=True)])
    table = pair_weights(plan.weights, problem, task.light, task.measured, glow)
    if not table.any():
        raise FluostreamError(NO_LIGHT)
    operator = WeightedOperator(u, v, np.ascontiguousarray(table.T), mass, plan.sensitivity)
    rng = np.random.default_rng(plan.reduction.seed)
    reduced, certificate = reduce_pairs(
        operator, mass, Tolerance(plan.reduction), rng, memory, progress
    )
    space = TableSpace(
        source_modes=np.tile(np.eye(len(table) // views), (views, 1)),
        detector_modes=np.tile(np.eye(table.shape[1]), (views, 1)),
        view_count=views,
        weighting=plan.weights.kind,
        pair_weights=table,
    )
    return Reduction(space, reduced, certificate, operator.penalty)
