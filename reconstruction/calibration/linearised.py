"""One view's frames beside the model's light, and the derivatives of their misfit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, hstack
from scipy.spatial import KDTree

from reconstruction.calibration import rays
from reconstruction.calibration.body import Body, Diffusion
from reconstruction.calibration.gains import GainRemover, logarithm
from reconstruction.calibration.measured import CAMERA_RANGE, NEAR_FIELD
from reconstruction.calibration.rays import Alignment, Bundle, Landing
from reconstruction.core.arrays import Bools, Floats
from reconstruction.core.threads import for_each

# The unknowns are a misalignment, the terms of the picture's shading, and those of a `Body`.
GEOMETRY = slice(0, rays.UNKNOWNS)
SHADING = slice(GEOMETRY.stop, GEOMETRY.stop + 6)
OPTICS = slice(SHADING.stop, None)
# The priors of the shading's terms. Vignetting is mostly radial, and a surface may look dimmer from
# the side.
SHADING_SPREADS = (0.3, 0.3, 0.05, 0.05, 0.05, 0.05)
_RIM = 0.35  # the cosine below which a ray is too oblique to trust
_FAINTEST = 1e-6  # of a frame's peak: single precision resolves no less
_NEAR_GRAINS = 2.5  # from a source, within which the elements do not resolve its light
_LEAST_BINS = 6
_MOST_PAIRS = 6000


@dataclass(frozen=True)
class Experiment:
    """A body between beams and lines of `sight`, and its `light`, (views, beams, bins).

    That is 0 where unusable. `picture` (bins, 2) places the bins, with the corners at radius 1.
    """

    body: Body
    alignment: Alignment
    beams: Bundle
    sight: Bundle
    picture: Floats
    light: Floats

    @cached_property
    def blurred(self) -> tuple[Bundle, Bundle]:
        """The beams and lines of sight, widened to hide the coarse system's ripple.

        Its derivative would swamp that of the body's shape, and make every step far too short.
        """
        grain = self.body.grain
        return self.beams.widened(0.35 * grain), self.sight.widened(0.22 * grain)


class ViewMisfit:
    """log(measured / modelled) in one view, for the pairs `used`, (beams, bins).

    The light is that of `exact` if given. The derivatives are always those of
    `coarse_light`, which has the blurred rays.
    """

    def __init__(
        self,
        experiment: Experiment,
        view: int,
        unknowns: Floats,
        coarse: Diffusion,
        exact: Diffusion | None = None,
    ) -> None:
        self._experiment, self._view, self._coarse = experiment, view, coarse
        self._unknowns, error = unknowns, unknowns[GEOMETRY]
        alignment, surface = experiment.alignment, experiment.body.surface
        of_beams, of_camera = alignment.beams(error, view), alignment.camera(error, view)
        self._beams = Landing(experiment.blurred[0], of_beams, surface)
        self._sight = Landing(experiment.blurred[1], of_camera, surface)
        self._fields = coarse.fields(self._beams.loads)
        self.modelled = self.coarse_light = coarse.read(self._sight.loads, self._fields).T
        if exact:
            fields = exact.fields(Landing(experiment.beams, of_beams, surface).loads)
            self.modelled = exact.read(
                Landing(experiment.sight, of_camera, surface).loads, fields
            ).T
        self.is_exact = exact is not None
        self.measured = experiment.light[view]

        cosines = self._sight.shares.T @ self._sight.cosines
        self.on_body, self.whole = cosines > 0, self._sight.whole
        self.used = self._trusted(self.whole & (cosines > _RIM))
        x, y = experiment.picture.T
        terms = x * x + y * y, logarithm(cosines), x, y, x * y, x * x - y * y
        self._shading = np.column_stack(terms)
        self.misfit = logarithm(self.measured) - logarithm(self.modelled)
        self.misfit -= self._shading @ unknowns[SHADING]

    def _trusted(self, facing: Bools) -> Bools:
        beams, sight = self._beams, self._sight
        head_on = beams.shares.T @ (beams.cosines > _RIM) > beams.shares.sum(axis=0) / 2
        body = self._experiment.body
        reach = max(NEAR_FIELD * body.depth, _NEAR_GRAINS * body.grain)
        near = KDTree(beams.inner).sparse_distance_matrix(KDTree(sight.places), reach).tocsr()
        near.data[:] = 1
        # Only a pattern's dark parts may lie near.
        nearby = (beams.shares.T @ near @ sight.shares).toarray()
        far = nearby <= 0.5 * self._experiment.blurred[0].shares.max(axis=0).toarray()[:, None]
        modelled = np.minimum(self.modelled, self.coarse_light)
        lit = modelled > _FAINTEST * modelled.max(axis=1, keepdims=True).clip(0)
        light = self.measured * (np.outer(head_on, facing) & far & lit)
        used = light > CAMERA_RANGE * light.max(axis=1, keepdims=True)
        # In reflection, the spot that is left out sets the exposure and so the noise.
        used &= light > CAMERA_RANGE / 5 * self.measured.max(axis=1, keepdims=True)
        return np.asarray(used & (used.sum(axis=1, keepdims=True) >= _LEAST_BINS))

    @cached_property
    def gains(self) -> GainRemover:
        return GainRemover(self.used)

    @cached_property
    def rest(self) -> Floats:
        """The misfit that no gains of frames and of bins explain."""
        return self.gains(self.misfit)

    @cached_property
    def centred(self) -> Floats:
        """The misfit less each frame's mean."""
        means = (self.misfit * self.used).sum(axis=1) / np.maximum(self.used.sum(axis=1), 1)
        return np.asarray(self.misfit - means[:, None])

    @property
    def roughness(self) -> Floats:
        """Samples of the part of the misfit that changes from each bin to the next in a row."""
        three = self.used[:, :-2] & self.used[:, 1:-1] & self.used[:, 2:]
        return np.append(np.diff(self.misfit, 2)[three] / np.sqrt(6), 0.0)

    @cached_property
    def fitted(self) -> Bools:
        """As many of the pairs used as a fit needs. The choice stays while the body moves."""
        share = _MOST_PAIRS / len(self._experiment.light) / max(int(np.count_nonzero(self.used)), 1)
        return self.used & (np.random.default_rng(self._view).random(self.used.shape) < share)

    def slopes(self) -> tuple[Floats, Floats]:
        """The derivatives of the modelled log light, (fitted pairs, unknowns).

        With them comes how much that light feels each node of the surface.
        """
        body, alignment, coarse = self._experiment.body, self._experiment.alignment, self._coarse
        seen = np.flatnonzero(self.fitted.any(axis=0))
        fitted, light = self.fitted[:, seen], self.coarse_light[:, seen]
        beams, bins = np.nonzero(fitted)
        slopes = np.zeros((len(beams), len(self._unknowns)), np.float32)
        sources, detectors = self._fields, coarse.fields(self._sight.loads[:, seen])

        # No new solves: the lines of sight move over the sources' fields, and the reverse.
        errors = rays.nudged(self._unknowns[GEOMETRY])
        sight = self._sight.slopes([alignment.camera(error, self._view) for error in errors])
        moved = self._beams.slopes([alignment.beams(error, self._view) for error in errors])
        by_sight = coarse.read(csr_array(hstack(sight)), sources)
        by_beams = coarse.read(csr_array(hstack(moved)), detectors)
        slopes[:, GEOMETRY] = by_sight.reshape(len(errors), -1, len(light))[:, seen[bins], beams].T
        slopes[:, GEOMETRY] += by_beams.reshape(len(errors), len(light), -1)[:, beams, bins].T

        absorbers = body.absorbers(self._unknowns[OPTICS])
        u, v = body.in_pieces(sources), body.in_pieces(detectors)

        def absorb(beam: int) -> None:
            products = u[:, beam, None] * v.compress(fitted[beam], axis=1)
            slopes[beams == beam, OPTICS] = -(absorbers @ products).T

        for_each(absorb, range(len(light)))
        slopes /= light[fitted][:, None]
        slopes[:, SHADING] = self._shading[seen[bins]]

        adjoint = detectors @ np.divide(1, light, out=np.zeros_like(light), where=fitted).T
        on_surface = coarse.basis[body.surface.nodes]
        return slopes, np.vecdot(on_surface @ sources, on_surface @ adjoint)
