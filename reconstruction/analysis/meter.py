"""Volume, amount, mean, peak and centroid of an image in each region."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from reconstruction.analysis.regions import (
    Ball,
    Region,
    ball_region,
    mesh_regions,
    region_above,
    sharpening,
)
from reconstruction.core.arrays import Floats
from reconstruction.core.errors import FluostreamError
from reconstruction.model.scene import Scene


@dataclass(slots=True)
class Quantities:
    """`amount` is ∫c over the region, and `centroid` that of the image's positive part there.

    `amount_sharp` gives back to a mesh region what the nodes on its border have spread into its
    neighbours. What has no value is NaN: `amount_sd` if it is not known, the centroid if nothing
    is positive, and all but the volume for a scan without an image.
    """

    region: str
    volume: float
    amount: float
    mean: float
    peak: float
    centroid: tuple[float, ...]
    amount_sd: float = math.nan
    amount_sharp: float = math.nan


class Meter:
    """Measures images of one scene: in its regions, in balls, and above shares of the peak.

    Make it once. It never changes, so threads may share it.
    """

    def __init__(
        self, scene: Scene, balls: Sequence[Ball] = (), above: Sequence[float] = ()
    ) -> None:
        check_shares(above)
        self.scene, self._above = scene, tuple(above)
        self._fixed = mesh_regions(scene)
        self._sharpening = sharpening(self._fixed)
        for number, ball in enumerate(balls, 1):
            self._fixed.append(ball_region(f"ball {number}", scene.mesh, ball))

    @property
    def regions(self) -> list[Region]:
        """The regions that are the same for every image. They come first in its measures."""
        return self._fixed

    def __call__(
        self, image: Floats, deviations: Mapping[str, float] | None = None
    ) -> list[Quantities]:
        """`deviations` are those of the amounts, by the `key` of each region."""
        mesh = self.scene.mesh
        if len(image) != len(mesh.points):
            raise FluostreamError("The image has not one value for each node of its mesh.")
        regions = self._fixed + [region_above(mesh, image, share) for share in self._above]
        # With the length checked, "clip" only spares the test of each index.
        values = [image.take(region.nodes, mode="clip") for region in regions]
        amounts = np.array([r.weights.dot(part) for r, part in zip(regions, values, strict=True)])
        sharp = amounts.copy()
        labelled = len(self._sharpening)
        sharp[:labelled] = self._sharpening.dot(amounts[:labelled])
        return [
            _quantities(*parts, deviations or {})
            for parts in zip(regions, values, amounts.tolist(), sharp.tolist(), strict=True)
        ]


def check_shares(shares: Sequence[float]) -> None:
    for share in shares:
        if not 0 < share < 1:
            raise FluostreamError(
                f"A share of the peak lies between 0 and 1, like 0.5 for half; not {share:g}."
            )


def _quantities(
    region: Region, values: Floats, amount: float, sharp: float, deviations: Mapping[str, float]
) -> Quantities:
    """`values` are those at the region's nodes, and are overwritten."""
    mean = amount / region.volume if region.volume else math.nan
    # A small ball may hold no node.
    peak = float(np.maximum.reduce(values[: region.inner], initial=mean))
    # Negative lobes could carry a signed centroid anywhere, even out of the body.
    positive = np.maximum(values, 0.0, out=values)
    mass = float(region.weights.dot(positive)) or math.nan
    centroid = tuple([moment / mass for moment in region.moments.dot(positive).tolist()])
    deviation = deviations.get(region.key, math.nan) if deviations else math.nan
    return Quantities(region.name, region.volume, amount, mean, peak, centroid, deviation, sharp)
