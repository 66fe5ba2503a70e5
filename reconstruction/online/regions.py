"""The prior "regions": a soft anatomical prior, which penalises departures from regional levels."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import coo_array

from reconstruction.core.arrays import Floats
from reconstruction.core.errors import FluostreamError
from reconstruction.model.model import Model
from reconstruction.online.misfit import Basis, LeastSquares
from reconstruction.online.nonnegative import NonnegativeFit
from reconstruction.online.spectrum import Spectrum

# The share of α that the levels bear, which keeps a region that no light reaches at zero.
ALPHA_SHARE = 0.01
_MOST_REGIONS = 500
_STEPS = 100
_TOLERANCE = 1e-7


@dataclass(frozen=True)
class Anatomy:
    """Orthonormal rows that span the images with one level a region, and B times each."""

    patterns: Floats
    analysed: Floats


def anatomy_of(model: Model, basis: Basis) -> Anatomy:
    """A node on a border belongs to each region by its share of the node's mass."""
    mesh, regions = model.scene.mesh, model.scene.regions
    if regions is None:
        raise FluostreamError(
            "The prior regions needs a model with regions, and this one has none. Build it from "
            "a mesh or label volume that has them, or take the prior tv. A model that version 0.1 "
            "built must be built again."
        )
    labels, numbers = np.unique(regions, return_inverse=True)
    if len(labels) > _MOST_REGIONS:
        raise FluostreamError(
            f"The prior regions takes at most {_MOST_REGIONS} regions, and the model has "
            f"{len(labels)}. Merge labels, or take the prior tv."
        )
    corners = mesh.dimension + 1
    places = np.repeat(numbers, corners), mesh.cells.ravel()
    masses = coo_array((np.repeat(mesh.volumes / corners, corners), places))
    shares = masses.tocsc()[:, model.support].toarray() / mesh.lumped_mass[model.support]
    images = shares[shares.any(axis=1)] * basis.roots
    images /= np.linalg.norm(images, axis=1, keepdims=True)
    squares, mixtures = np.linalg.eigh(images @ images.T)
    independent = squares > 1e-10
    patterns = (mixtures[:, independent] / np.sqrt(squares[independent])).T @ images
    return Anatomy(patterns, basis.analyse(patterns))


@dataclass(frozen=True)
class RegionFit:
    """The fit under the anatomical prior.

    It minimises the misfit + α (strength · ‖x - levels @ patterns‖² + ALPHA_SHARE · ‖levels‖²).
    """

    misfit: LeastSquares
    anatomy: Anatomy
    alpha: float

    def automatic_strength(self, choose_alpha: Callable[[Spectrum], float]) -> float:
        """By a rule for α, applied to the data that the levels leave."""
        misfit = self.misfit
        rest = self._levels(1.0)[1] * misfit.data_norm
        return misfit.scaled(choose_alpha(replace(misfit.spectrum, data=rest))) / self.alpha

    def linear(self, strength: float) -> Floats:
        levels, rest = self._levels(strength)
        departures = self.misfit.adjoint(rest / (self.misfit.values**2 + strength * self.alpha))
        return levels @ self.anatomy.patterns + departures

    def nonnegative(self, strength: float, fit: NonnegativeFit) -> Floats:
        """Newton's method for the levels, with the best image for each."""
        patterns, alpha = self.anatomy.patterns, strength * self.alpha
        stiffness = 1 + ALPHA_SHARE / strength

        def best_for(levels: Floats) -> tuple[Floats, Floats]:
            """x, and the gradient of the objective in the levels, over 2 α."""
            x = fit.solve(alpha, levels @ patterns)
            return x, stiffness * levels - patterns @ x

        levels = self._levels(strength)[0]
        x, gradient = best_for(levels)
        for _ in range(_STEPS):
            hessian = stiffness * np.eye(len(levels)) - fit.response(alpha, patterns) @ patterns.T
            step = -np.linalg.solve(hessian, gradient)
            if np.linalg.norm(step) <= _TOLERANCE * np.linalg.norm(x) or not step.any():
                return x
            slope, active = gradient @ step, x > 0
            x, gradient = best_for(levels + step)
            if np.array_equal(active, x > 0):
                return x
            # The objective is convex, so a step has gone too far if it rises steeply at its end.
            while (rise := gradient @ step) > -0.5 * slope:
                shorter = max(slope / (slope - rise), 0.1)
                step, slope = shorter * step, shorter * slope
                x, gradient = best_for(levels + step)
            levels = levels + step
        raise FluostreamError("The fit with regions does not settle. Give a larger alpha.")

    def _levels(self, strength: float) -> tuple[Floats, Floats]:
        """The levels of the image that may be negative, and the data that they leave."""
        misfit, alpha = self.misfit, strength * self.alpha
        columns = misfit.reduce(self.anatomy.analysed)
        weighted = columns * (alpha / (misfit.values**2 + alpha))
        normal = weighted @ columns.T + ALPHA_SHARE * self.alpha * np.eye(len(columns))
        levels = np.linalg.solve(normal, weighted @ misfit.data)
        return levels, misfit.data - levels @ columns
