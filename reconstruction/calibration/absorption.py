"""Gauss-Newton on the logarithms of the factors on μa."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from reconstruction.calibration.body import lumped
from reconstruction.calibration.gains import GainRemover, logarithm
from reconstruction.core.arrays import Bools, Floats
from reconstruction.core.memory import Memory
from reconstruction.core.progress import Progress
from reconstruction.forward import fields
from reconstruction.forward.optics import Medium
from reconstruction.forward.problem import Problem

_STEPS = 12
_SETTLED = 0.02
REGION_SPREAD = 0.7  # how far the logarithm of a region's factor may be from the common one
_DETERMINED = 0.1  # the standard error of that logarithm below which the data decide it
# A wrong surface or wrong scattering moves many neighbouring readings together.
_MOST_INDEPENDENT = 300
_LEAST_ERROR = 0.01


class Lighting:
    """The excitation light of a problem in another medium, sources × detectors."""

    def __init__(self, problem: Problem, medium: Medium, memory: Memory) -> None:
        self._problem = problem = replace(problem, excitation=medium, emission=medium)
        factor = fields.factorise(problem, memory)[0]
        nodes = np.arange(len(problem.mesh.points))
        sources = fields.OptodeFields(factor, problem.sources, nodes)
        self._fields = np.hsplit(sources.apply(np.eye(sources.count)), problem.view_count)
        views = problem.views
        self._detectors = [fields.OptodeFields(factor, view.detectors, nodes) for view in views]
        self.light: Floats = np.vstack(
            [(view.detectors.loads.T @ u).T for view, u in zip(views, self._fields, strict=True)]
        )

    def response(self, absorption: Floats) -> Floats:
        """The change of log L for this much more absorption, with its small effect on κ ignored."""
        mass = lumped(self._problem.mesh, absorption)
        views = zip(self._detectors, self._fields, strict=True)
        lost = np.vstack([detectors.adjoint(u, mass).T for detectors, u in views])
        return np.asarray(np.divide(-lost, self.light, out=0 * lost, where=self.light > 0))


@dataclass(frozen=True)
class Factors:
    """The factor on each part of μa. Those that are not `own` have the `common` one."""

    values: Floats
    own: Bools
    common: float
    light: Floats


def fit_absorption(
    problem: Problem,
    parts: Sequence[Floats],
    start: Lighting,
    measured: Floats,
    used: Bools,
    memory: Memory,
    progress: Progress,
) -> Factors:
    """`parts` add up to the medium's μa. First all move together, then those that must, apart."""
    lighting, logs = start, np.zeros(len(parts))
    design: Floats = np.ones((len(parts), 1))
    own: Bools = np.zeros(len(parts), bool)
    unknowns: Floats = np.zeros(1)
    undecided = len(parts) > 1
    for step in range(_STEPS):
        progress("Fitting the absorption", step / 6)
        remove = GainRemover(used & (lighting.light > 0))
        misfit = remove(logarithm(measured) - logarithm(lighting.light)).ravel()
        current = [np.exp(log) * part for log, part in zip(logs, parts, strict=True)]
        slopes = _slopes(lighting, remove, current, design)
        change = np.linalg.lstsq(slopes, misfit)[0]
        if undecided and abs(change[0]) < 0.25:
            undecided = False
            singles = _slopes(lighting, remove, current, np.eye(len(parts)))
            own = _determined(singles, misfit, remove.freedom)
            design = _design(own)
            unknowns = np.full(design.shape[1], unknowns[0])
            change = np.linalg.lstsq(singles @ design, misfit)[0]
        unknowns = unknowns + np.clip(change, -0.9, 0.9)
        logs = design @ unknowns
        absorption = sum(np.exp(log) * part for log, part in zip(logs, parts, strict=True))
        lighting = Lighting(problem, problem.excitation.absorbing(np.asarray(absorption)), memory)
        # Absorption that runs off to nothing or to everything will not come back.
        if np.abs(change).max() < _SETTLED or np.abs(unknowns).max() > 3.5:
            break
    return Factors(np.exp(logs), own, float(np.exp(unknowns[0])), lighting.light)


def _slopes(
    lighting: Lighting, remove: GainRemover, parts: Sequence[Floats], design: Floats
) -> Floats:
    """The derivatives of the misfit, (pairs, unknowns). Each unknown moves some of the parts."""
    columns = []
    for moved in design.T:
        absorption = sum(part for part, flag in zip(parts, moved, strict=True) if flag)
        columns.append(remove(lighting.response(np.asarray(absorption))).ravel())
    return np.column_stack(columns)


def _design(own: Bools) -> Floats:
    """Which parts each unknown moves. The first has all that are not on their own."""
    return np.column_stack([~own, np.eye(len(own))[:, own]]).astype(float)


def _determined(slopes: Floats, misfit: Floats, freedom: int) -> Bools:
    """The parts whose factor the data fix, and clearly apart from the others'.

    The part that the data see best sets the common factor.
    """
    count = slopes.shape[1]
    rest = misfit - slopes @ np.linalg.lstsq(slopes, misfit)[0]
    error = max(float(rest @ rest) / max(freedom - count, 1), _LEAST_ERROR**2)
    variance = error * max(freedom / _MOST_INDEPENDENT, 1)
    others = np.arange(count) != np.linalg.norm(slopes, axis=0).argmax()
    columns = np.column_stack([slopes.sum(axis=1), slopes[:, others]])
    prior = np.diag([1e-9] + [REGION_SPREAD**-2] * (count - 1))
    covariance = np.linalg.inv(columns.T @ columns / variance + prior)
    departures = (covariance @ (columns.T @ misfit) / variance)[1:]
    errors = np.sqrt(np.diag(covariance))[1:]
    own = np.zeros(count, bool)
    own[others] = (errors < _DETERMINED) & (np.abs(departures) > 2 * errors)
    return own
