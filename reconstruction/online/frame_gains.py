"""Find frames that are too bright or too dim by a factor, from M_KK alone.

If frame s is multiplied by t[s], the least Tikhonov functional of the scan is the quadratic form
tᵀ G t. So the factors that make the frames agree best cost no further fit.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reconstruction.core.arrays import Floats, Ints, squared_rows
from reconstruction.model.compressed_scan import CompressedScan
from reconstruction.model.model import Model
from reconstruction.model.reduced import ReducedPairs
from reconstruction.online.gaps import Pattern
from reconstruction.online.regularisation import filter_factors
from reconstruction.online.spectrum import Spectrum

_MOST_OUTLIERS, _FEW_SOURCES = 3, 32
# A factor on one frame must explain this many times what is left of an average frame's misfit.
_SIGNIFICANT = 5
_GOOD_FIT, _FAIR_FIT = 0.05, 0.2


@dataclass(frozen=True)
class FrameGains:
    """The form G, which is `gram`, over the `sources` that have a frame of this `energy`."""

    sources: Ints
    energy: Floats
    gram: Floats

    @classmethod
    def of(cls, model: Model, spectrum: Spectrum, net: CompressedScan) -> "FrameGains | None":
        """None if nothing points to a factor, which is far cheaper to tell than G is to make."""
        compression, reduced, values = model.compression, model.reduced, model.singular_values
        space, pattern = compression.space, Pattern.of(net, compression)
        if not space.orthonormal or len(pattern.sources) <= 2 * _MOST_OUTLIERS:
            return None
        # An automatic α would have grown with the fault, and would hide it.
        alpha = values[-1] ** 2 / 10
        image = spectrum.data * spectrum.values / (spectrum.values**2 + alpha)
        expected = _frames(model, reduced.expand(values * spectrum.rotated(image)))
        # The prediction stands in for the gaps, so that the scan can be treated as a whole one.
        frames = _frames(model, net.matrix) + _in_gaps(model, expected, pattern)
        # Readings may be in any unit, and their fourth powers must stay in range.
        unit = np.abs(frames).max() or 1.0
        frames, expected = frames / unit, expected / unit
        energy, left = squared_rows(frames), frames - expected
        sources = pattern.sources[energy[pattern.sources] > 0]
        along = np.vecdot(left, expected) ** 2 / np.maximum(squared_rows(expected), 1e-300)
        misfits = squared_rows(left)[sources]
        is_poor = misfits.sum() > _GOOD_FIT**2 * energy.sum()
        is_cheap = len(sources) < _FEW_SOURCES
        if not (sources.size and (is_poor or is_cheap or along.max() > 4 * np.median(misfits))):
            return None
        coordinates = _coordinates(model, frames)
        explained = (coordinates * filter_factors(values, alpha, "tikhonov")) @ coordinates.T
        # Truncated source modes mix the frames. With all of them this is the energies' diagonal.
        whole = (frames @ frames.T) * (space.source_modes @ space.source_modes.T)
        whole *= np.equal.outer(*[space.view_of(np.arange(len(frames)))] * 2)
        return cls(sources, energy, whole - explained)

    def outliers(self, least: float) -> dict[int, float]:
        """The few sources whose frames disagree with all the others by a factor above `least`."""
        gram, chosen = self.gram, []
        factors = np.ones(len(gram))
        for _ in range(_MOST_OUTLIERS + 2):
            gains = (gram @ factors)[self.sources] ** 2 / np.diag(gram)[self.sources]
            left = factors @ gram @ factors - gains.max()
            if gains.max() < _SIGNIFICANT * left / len(self.sources):
                break
            chosen.append(int(self.sources[gains.argmax()]))
            factors[chosen] -= np.linalg.lstsq(gram[chosen][:, chosen], gram[chosen] @ factors)[0]
        # A misfit with another cause is lessened by dropping frames too, but not ended.
        if not chosen or self._residual(factors) > _FAIR_FIT or self._gain_of_all(factors) > 2:
            return {}
        found = {s: 1 / float(factors[s]) for s in sorted(chosen) if factors[s] > 0}
        far = {source: f for source, f in found.items() if max(f, 1 / f) > least}
        return far if len(far) <= _MOST_OUTLIERS else {}

    def are_unequal(self) -> bool:
        """Whether the fit is poor, and would be far better with a factor on each frame."""
        is_better = self._gain_of_all(np.ones(len(self.gram))) > 2
        return is_better and self._residual(self._likeliest) < _FAIR_FIT

    def _gain_of_all(self, factors: Floats) -> float:
        """How many times a poor residual with these factors is that with the likeliest ones."""
        residual = self._residual(factors)
        return residual / self._residual(self._likeliest) if residual > _GOOD_FIT else 1.0

    @cached_property
    def _likeliest(self) -> Floats:
        """The factors that minimise ½ tᵀ G t - Σ log t, by damped Newton steps."""
        factors = np.full(len(self.gram), np.sqrt(len(self.gram) / self.gram.sum()))
        for _ in range(40):
            slope = factors * (self.gram @ factors) - 1
            curvature = self.gram * np.outer(factors, factors) + np.eye(len(factors))
            step = np.linalg.solve(curvature, slope)
            factors *= 1 - step / (1 + np.abs(step).max())
            if np.abs(step).max() < 0.01:
                break
        return factors

    def _residual(self, factors: Floats) -> float:
        misfit = max(float(factors @ self.gram @ factors), 1e-300)
        return float(np.sqrt(misfit / (factors**2 @ self.energy)))


def _frames(model: Model, matrix: Floats) -> Floats:
    """Each source's frame in its view's detector modes."""
    space = model.compression.space
    return np.vstack([space.source_modes[b.sources] @ matrix[:, b.columns].T for b in space.blocks])


def _in_gaps(model: Model, frames: Floats, pattern: Pattern) -> Floats:
    """The part of these frames that lies in the scan's gaps."""
    space = model.compression.space
    gaps, parts = ~pattern.counted(model.compression) & (space.weights() != 0), []
    for block in space.blocks:
        detectors = np.flatnonzero(gaps[block.sources].any(axis=0))
        modes = space.detector_modes[block.detectors][detectors]
        parts.append((frames[block.sources] @ modes.T * gaps[block.sources, detectors]) @ modes)
    return np.vstack(parts)


def _coordinates(model: Model, frames: Floats) -> Floats:
    """The N coordinates of each of these frames on its own, (sources, N)."""
    reduced, space = model.reduced, model.compression.space
    if isinstance(reduced, ReducedPairs):
        return np.asarray(np.einsum("sd,dsn->sn", frames, reduced.projection))
    overlaps = [
        (frames[block.sources] @ detectors.T) * (space.source_modes[block.sources] @ sources.T)
        for block, (detectors, sources) in zip(space.blocks, reduced.terms, strict=True)
    ]
    return np.asarray(np.vstack(overlaps) @ reduced.mixing)
