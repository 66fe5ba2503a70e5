"""Reduce a problem's operator through its source and detector modes."""

from dataclasses import dataclass

import numpy as np

from reconstruction.core.arrays import Floats
from reconstruction.core.memory import Memory
from reconstruction.core.progress import Progress
from reconstruction.forward import fields
from reconstruction.forward.multifrontal import Factor
from reconstruction.forward.problem import Problem
from reconstruction.model.reduced import Certificate, Reduced
from reconstruction.offline.modes import Sketch, find_modes
from reconstruction.offline.reduction import Goal, reduce
from reconstruction.setup.config import ReductionConfig


@dataclass(frozen=True)
class Reduction:
    """Q_x (sources, K), Q_m (detectors, K) and T_N. The norm of c is Σ w · `penalty` · c²."""

    source_modes: Floats
    detector_modes: Floats
    reduced: Reduced
    certificate: Certificate
    penalty: Floats


def reduce_problem(
    problem: Problem,
    factors: list[Factor],
    settings: ReductionConfig,
    sensitivity: bool,
    memory: Memory,
    progress: Progress,
) -> Reduction:
    """`factors` is emptied, so that each can be freed as soon as it has served."""
    rng = np.random.default_rng(settings.seed)
    optodes = problem.sources, problem.detectors
    support = np.flatnonzero(problem.support)
    progress("Finding source and detector modes", 0.0)
    bases = [fields.OrthonormalBasis(side.gram) for side in optodes]
    u, v = (
        Sketch(
            fields.OrthonormalFields(fields.OptodeFields(factors.pop(0), side, support), basis),
            len(support),
            rng,
            memory,
        )
        for side, basis in zip(optodes, bases, strict=True)
    )
    goal = Goal(settings)
    mass = problem.mesh.lumped_mass[support]
    modes = find_modes((u, v), mass, sensitivity, goal.for_norm, progress)
    reduced, certificate = reduce(modes, goal, rng, memory, progress)
    return Reduction(
        np.ascontiguousarray(bases[0].times(modes.sources)),
        np.ascontiguousarray(bases[1].times(modes.detectors)),
        reduced,
        certificate,
        modes.penalty,
    )
