"""The joint fit of pose, offsets and absorption to a camera's frames.

It is Gauss-Newton on log X - log L, with Huber's loss and Gaussian priors.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import block_diag, cho_factor, cho_solve
from scipy.sparse import csr_array

from reconstruction.calibration.absorption import REGION_SPREAD
from reconstruction.calibration.linearised import (
    GEOMETRY,
    OPTICS,
    SHADING_SPREADS,
    Experiment,
    ViewMisfit,
)
from reconstruction.calibration.rays import TURN
from reconstruction.calibration.undetermined import undetermined
from reconstruction.core.arrays import Bools, Floats
from reconstruction.core.progress import Progress, silent
from reconstruction.core.threads import in_parallel

HOPELESS = 0.15  # a systematic misfit at which no fit may end
_STEPS, _EXACT_STEPS = 16, 3
_LONGEST_MOVE, _SETTLED_MOVE = 3.0, 0.12  # mm in a step
_LARGEST_CHANGE, _SETTLED_CHANGE = 1.0, 0.1  # of log μa in a step
# The priors' standard deviations: in mm and degrees as in a misalignment, and else of logarithms.
_GEOMETRY_SPREADS = np.repeat([3.0, 6.0, 2.0, 2.0], 3)
_COMMON_SPREAD = 2.0
_MAP_SPREADS = (0.02, 0.1, 0.35)  # the evidence chooses among them
_DOUBT = 4.0  # a wider prior must beat a narrower one clearly
_FAR = 0.12
_DETERMINED = 0.25  # the standard error of a region's logarithm, beside a free map
_PINNED = 1e-5
_HUBER = 1.5
# A wrong surface or wrong scattering moves many neighbouring readings together.
_MOST_INDEPENDENT = 200
_LEAST_ERROR = 0.005


@dataclass(frozen=True)
class JointFit:
    """The `unknowns` that were found, and each view's misfit `before` and before the last step.

    `own` marks the parts of μa with a factor of their own, and `left_alone` names the motions that
    were not fitted. `move` is the last step's change of the misalignment, in mm.
    """

    unknowns: Floats
    before: list[ViewMisfit]
    after: list[ViewMisfit]
    own: Bools
    left_alone: tuple[str, ...]
    move: Floats
    settled: bool = False

    @property
    def factor(self) -> float:
        """The common one on μa."""
        return float(np.exp(self.unknowns[OPTICS][0]))


def fit_roughly(experiment: Experiment, start: Floats, progress: Progress = silent) -> JointFit:
    """Steps with the coarse system, until they settle."""
    views = misfits(experiment, start)
    own = np.zeros(len(experiment.body.parts), bool)
    fit = JointFit(start, views, views, own, (), np.zeros(GEOMETRY.stop))
    history = []
    for step in range(_STEPS):
        progress("Fitting the pose and the absorption", min(step / 8, 0.8))
        views = misfits(experiment, fit.unknowns) if step else views
        history.append(systematic(views))
        if history[-1] == np.inf:
            return replace(fit, after=views)
        # A misfit that rises shows a step that was too long, as does a fit that takes many.
        setbacks = np.count_nonzero(np.diff(np.log(np.add(history, _LEAST_ERROR))) > 0.1)
        fit = _advanced(experiment, fit, views, caution=2**setbacks * max(step / 8, 1))
        stalled = step > 2 and history[-1] > np.clip(0.9 * history[-3], HOPELESS, 4 * HOPELESS)
        if fit.settled or stalled:
            break
    return fit


def polish(experiment: Experiment, fit: JointFit, progress: Progress = silent) -> JointFit:
    """Steps with the light of the mesh itself. One will do if the coarse system was near it."""
    for _ in range(0 if fit.after[0].is_exact else _EXACT_STEPS):
        progress("Fitting the pose and the absorption", 0.9)
        expected = rms(fit.after)
        fit = _advanced(experiment, fit, misfits(experiment, fit.unknowns, exact=True))
        if 0.8 < rms(fit.after) / expected < 1.25 or fit.settled:
            break
    return replace(fit, settled=True)


def misfits(experiment: Experiment, unknowns: Floats, *, exact: bool = False) -> list[ViewMisfit]:
    coarse, fine = experiment.body.systems(unknowns[OPTICS], exact=exact)
    of_view = partial(ViewMisfit, experiment, unknowns=unknowns, coarse=coarse, exact=fine)
    return list(in_parallel(of_view, range(len(experiment.light))))


def rms(views: list[ViewMisfit]) -> float:
    """Of the misfit that no gains explain. It is infinite if no reading can be used."""
    rest = np.concatenate([view.rest[view.used] for view in views])
    return float(np.sqrt(np.mean(rest**2))) if len(rest) else np.inf


def systematic(views: list[ViewMisfit]) -> float:
    """`rms` without the noise of dim frames: what each bin shares with the next in its row."""
    shared = [(v.rest[:, 1:] * v.rest[:, :-1])[v.used[:, 1:] & v.used[:, :-1]] for v in views]
    products = np.concatenate(shared)
    return float(np.sqrt(max(products.mean(), 0))) if len(products) else np.inf


def _advanced(
    experiment: Experiment, fit: JointFit, views: list[ViewMisfit], caution: float = 1.0
) -> JointFit:
    """The fit after as much of a step as can be trusted."""
    if not any(view.fitted.any() for view in views):
        return replace(fit, after=views, settled=False)
    best, own, left_alone, precision = _gauss_newton(experiment, views, fit)
    step = best - fit.unknowns
    in_mm = np.ones(GEOMETRY.stop)
    in_mm[TURN] = np.radians(experiment.alignment.radius)
    move, last = in_mm * step[GEOMETRY], fit.move
    # The mesh's facets make the misfit seem more curved than it is, so steps creep along a valley.
    # Two in one direction begin a geometric series: go to its sum, and let the rest follow.
    if move @ last > 0.8 * np.linalg.norm(move) * np.linalg.norm(last) and move @ move < 0.25:
        ratio = min(float(move @ last / (last @ last)), 0.7)
        more, rest = step[GEOMETRY] * ratio / (1 - ratio), slice(GEOMETRY.stop, None)
        step[rest] -= np.linalg.solve(precision[rest, rest], precision[rest, GEOMETRY] @ more)
        step[GEOMETRY] += more

    step /= caution
    farthest = np.linalg.norm((in_mm * step[GEOMETRY]).reshape(-1, 3), axis=1).max()
    changes = np.abs(step[OPTICS])
    share = 1 / max(farthest / _LONGEST_MOVE, changes.max() / _LARGEST_CHANGE, 1)
    typical = max(changes[0], np.sqrt(np.mean(changes**2)))
    small = max(farthest / _SETTLED_MOVE, typical / _SETTLED_CHANGE) < 1
    # While the misfit falls, so does the noise that the next step assumes.
    settled = small and rms(views) > 0.75 * rms(fit.after) - _LEAST_ERROR / 10
    return JointFit(
        fit.unknowns + share * step, fit.before, views, own, left_alone, move, bool(settled)
    )


def _gauss_newton(
    experiment: Experiment, views: list[ViewMisfit], fit: JointFit
) -> tuple[Floats, Bools, tuple[str, ...], Floats]:
    """The most probable unknowns of the linearised problem, `own`, `left_alone` and its Hessian."""
    unknowns, views = fit.unknowns, [view for view in views if view.fitted.any()]
    noise = _Noise.of(views)
    grams, felt = zip(*in_parallel(partial(_gram, noise), views), strict=True)
    pairs = sum(np.count_nonzero(view.fitted) for view in views)
    # Noise averages out over all pairs, and the systematic share of the misfit does not.
    share = min(systematic(views) / max(rms(views), _LEAST_ERROR), 1)
    gram = np.sum(grams, axis=0) / (noise.pair**2 * (1 + share**2 * pairs / _MOST_INDEPENDENT))
    # The products were summed in single precision, which can leave them indefinite.
    hessian = gram[:-1, :-1] + np.diag(1e-5 * np.diag(gram)[:-1])
    pull = gram[:-1, -1] + hessian @ unknowns

    body, held = experiment.body, undetermined(experiment, unknowns[GEOMETRY], np.sum(felt, axis=0))
    geometry = np.diag(_GEOMETRY_SPREADS**-2) + held.rows.T @ held.rows / _PINNED**2

    def posterior(own: Bools, spread: float) -> tuple[float, Floats, Floats]:
        """Twice the log evidence, the most probable unknowns, and their precision."""
        regions = np.where(own, REGION_SPREAD, _PINNED)
        spreads = np.concatenate([SHADING_SPREADS, [_COMMON_SPREAD], regions])
        prior = block_diag(geometry, np.diag(spreads**-2), body.smoothness / spread**2)
        precision = hessian + prior
        factor = cho_factor(precision)
        best = cho_solve(factor, pull)
        volume = np.log(np.diag(factor[0])).sum() + len(body.smoothness) * np.log(spread)
        return best @ pull - 2 * volume, best, precision

    # The largest part sets the common factor.
    parts = OPTICS.start + np.arange(body.unknowns)[body.own]
    own = np.arange(len(parts)) != body.largest_part
    # Far from the solution the evidence sees only noise, and without a map organs pull the pose.
    candidates = _MAP_SPREADS[-1:] if noise.pair * share > _FAR else _MAP_SPREADS
    trials = {spread: posterior(own, spread) for spread in candidates}
    spread = max(trials, key=lambda spread: trials[spread][0] - _DOUBT * np.log(spread))
    _, best, precision = trials[spread]
    if own.any():
        errors = np.sqrt(np.diag(np.linalg.inv(precision))[parts])
        # A part stays free once it is, or it and the map would take turns to explain it.
        own &= fit.own | (errors < _DETERMINED) & (np.abs(best[parts]) > 2 * errors)
        _, best, precision = posterior(own, spread)
    return best, own, held.motions, precision


@dataclass(frozen=True)
class _Noise:
    """Robust standard deviations of the misfit: of each `pair`, and of each `bin`'s gain."""

    pair: float
    bin: float

    @classmethod
    def of(cls, views: list[ViewMisfit]) -> "_Noise":
        count = sum(np.count_nonzero(view.used) for view in views)
        freedom = sum(view.gains.freedom for view in views)
        total = within = _spread([view.centred[view.used] for view in views])
        if freedom > count / 4:
            within = _spread([view.rest[view.used] for view in views]) * np.sqrt(count / freedom)
        # Gains differ from bin to bin. What a bin's frames share with its neighbours' is misfit.
        shared, rough = max(total**2 - within**2, 0), _spread([view.roughness for view in views])
        pair = np.sqrt(within**2 + max(shared - 2 * rough**2, 0))
        return cls(max(float(pair), _LEAST_ERROR), max(min(rough, np.sqrt(shared)), 1e-4))


def _spread(values: list[Floats]) -> float:
    return float(1.4826 * np.median(np.abs(np.concatenate(values))))


def _gram(noise: _Noise, view: ViewMisfit) -> tuple[Floats, Floats]:
    """[J r]ᵀ W [J r] with the gains eliminated, and how much the light feels the surface.

    Each frame's gain is free. Each bin's is a random effect, since free ones hide the pose.
    """
    slopes, felt = view.slopes()
    beams, bins = np.nonzero(view.fitted)
    misfit = view.centred[view.fitted]
    outlying = np.maximum(
        np.abs(misfit) / np.hypot(noise.pair, noise.bin),
        np.abs(view.rest[view.fitted]) / noise.pair,
    )
    weights = (1 / np.maximum(outlying / _HUBER, 1)).astype(np.float32)
    frames = beams[:, None] == np.unique(beams)
    columns = np.column_stack([frames, slopes, misfit.astype(np.float32)])

    summing = csr_array((weights, (bins, np.arange(len(bins)))))
    counts, ridge = summing.sum(axis=1), (noise.pair / noise.bin) ** 2
    removed = (1 - np.sqrt(ridge / (ridge + counts))) / np.maximum(counts, 1e-9)
    columns -= (removed[:, None].astype(np.float32) * (summing @ columns))[bins]
    columns *= np.sqrt(weights)[:, None]
    gains = np.linalg.qr(columns[:, : frames.shape[1]])[0]
    rest = columns[:, frames.shape[1] :]
    rest = rest - gains @ (gains.T @ rest)
    return (rest.T @ rest).astype(float), felt
