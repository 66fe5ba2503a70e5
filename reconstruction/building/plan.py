"""All that a configuration leaves to its `version` and to "auto", resolved once."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from reconstruction.core.arrays import Bools
from reconstruction.core.errors import FluostreamError
from reconstruction.forward.problem import Problem
from reconstruction.setup.cameras import sees_the_sources
from reconstruction.setup.config import Config, ReductionConfig

_FEW_PAIRS = 2000
# Pairs × nodes up to which each pair gets its own weight: where that helps, and where it must.
_CHEAP_WORK = 2e8
_MOST_WORK = 4e9
_MOST_PAIRS = 100_000


@dataclass(frozen=True)
class WeightRule:
    """How pairs are weighted. It is stored with a model, so that `verify` needs no defaults.

    `kind` is "uniform", "frames", "pairs" or "born". For "pairs", proportional noise would ask
    for the `power` 1 of a pair's brightness, and shot noise for 1/2. Below the share
    `camera_range` of a frame's peak, a camera's noise no longer falls.
    """

    kind: str
    power: float = 0.8
    camera_range: float = 1e-3

    def attributes(self) -> dict[str, float]:
        """The constants, under their names in a model file."""
        return {"weights_power": self.power, "weights_camera_range": self.camera_range}


@dataclass(frozen=True)
class BuildPlan:
    """The choices of one build.

    `form` names the `DataSpace`. `sensitivity` weights the norm of c by the light at each node.
    `strict` makes the tolerance refer to the measured pairs alone.
    """

    weights: WeightRule
    form: Literal["tensor", "table", "legacy-born"]
    reduction: ReductionConfig
    sensitivity: bool
    strict: bool


def plan_build(config: Config, problem: Problem, measured: Bools) -> BuildPlan:
    """`measured` marks pairs, sources × detectors."""
    kind = _weights_kind(config, problem)
    some_unlinked = kind == "frames" and not np.array_equal(measured, problem.live_pairs)
    cheap = np.count_nonzero(measured) * np.count_nonzero(problem.support) <= _CHEAP_WORK
    by_landmarks = config.reduction.method == "landmarks"
    form: Literal["tensor", "table", "legacy-born"] = "tensor"
    if kind == "born" and config.version == 1:
        form = "legacy-born"
    elif kind in ("pairs", "born"):
        form = "table"
    elif some_unlinked and cheap and by_landmarks and measured.size <= _MOST_PAIRS:
        # Only a table can leave single pairs out of the operator.
        form = "table"
    boundaries = all(side.gram is not None for side in (problem.sources, problem.detectors))
    weighting = config.support.weighting or ("none" if boundaries else "sensitivity")
    return BuildPlan(
        weights=WeightRule(kind),
        form=form,
        reduction=_with_tolerance(config, measured.size, problem.mesh.dimension, kind),
        sensitivity=weighting == "sensitivity",
        strict=some_unlinked and form == "tensor",
    )


def _weights_kind(config: Config, problem: Problem) -> str:
    kind = config.readings.pair_weights or ("uniform" if config.version == 1 else "auto")
    if not problem.has_point_optodes:
        if kind not in ("auto", "uniform"):
            raise FluostreamError(
                f'pair_weights = "{kind}" needs point optodes, not kind = "boundary".'
            )
        return "uniform"
    if kind != "auto":
        return kind
    if config.reduction.method == "hyperbolic-cross":
        return "frames"
    pairs = problem.shape[0] * problem.shape[1]
    work = pairs * np.count_nonzero(problem.support)
    if pairs > _MOST_PAIRS or work > _MOST_WORK:
        return "frames"
    if problem.binning is None and (pairs <= _FEW_PAIRS or work <= _CHEAP_WORK):
        return "pairs"
    sources, detectors = problem.views[0].sources, problem.views[0].detectors
    seen = detectors.positions[detectors.live]
    return "pairs" if sees_the_sources(sources, seen, problem.mesh) else "frames"


def _with_tolerance(config: Config, pairs: int, dimension: int, kind: str) -> ReductionConfig:
    """Balanced data are good to a percent or so, and a finer model would only hold their noise."""
    settings = config.reduction
    given = settings.tolerance or settings.relative_tolerance
    if config.version == 1 or given or kind == "uniform":
        return settings
    tolerance = 1e-3 if pairs <= _FEW_PAIRS or dimension == 2 else 1e-2
    if kind != "frames":
        tolerance = min(tolerance, 5e-3)
    return settings.model_copy(update={"relative_tolerance": tolerance})
