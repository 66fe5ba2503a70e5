"""Volume, amount, mean, peak and centroid of an image in each region."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from reconstruction.analysis.intervals import ErrorBudget, Propagator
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
from reconstruction.model.uncertainty import Uncertainty

_AMOUNT, _SHARP = 0, 1  # columns of a table


@dataclass(slots=True)
class Quantities:
    """The measures of an image in one region of interest (ROI).

    `amount` is ∫c over the region, and `centroid` that of the image's positive part there.
    `amount_low` to `amount_high` is a 90% interval for the amount, and `budget` holds its parts.
    A standard fills in the `quantity`, which is the amount in the standard's unit.
    `amount_sharp` gives back to a mesh region what the nodes on its border have spread into its
    neighbours. What has no value is NaN: `amount_sd` and the interval if they are not known, the
    centroid if nothing is positive, and all but the volume for a scan without an image.
    """

    region: str
    volume: float
    amount: float
    mean: float
    peak: float
    centroid: tuple[float, ...]
    amount_sd: float = math.nan
    amount_sharp: float = math.nan
    amount_low: float = math.nan
    amount_high: float = math.nan
    budget: ErrorBudget | None = None
    quantity: float = math.nan
    quantity_low: float = math.nan
    quantity_high: float = math.nan
    quantity_unit: str = ""


class Meter:
    """The ROI analysis of one scene: its regions, balls, and what is above shares of the peak.

    Make it once. Threads may share it.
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
        self._propagate = Propagator(scene.mesh, self._fixed)

    @property
    def regions(self) -> list[Region]:
        """The regions that are the same for every image. They come first in its measures."""
        return self._fixed

    def __call__(
        self,
        image: Floats,
        deviations: Mapping[str, float] | None = None,
        uncertainty: Uncertainty | None = None,
    ) -> list[Quantities]:
        """`deviations` are those of the amounts, by the `key` of each region.

        With the `uncertainty` of the image's result, each amount gets its interval.
        """
        return self.of_many([image], [deviations or {}], [uncertainty])[0]

    def of_many(
        self,
        images: Sequence[Floats],
        deviations: Sequence[Mapping[str, float]],
        uncertainties: Sequence[Uncertainty | None] | None = None,
    ) -> list[list[Quantities]]:
        """The same for several images, which is faster than one by one."""
        mesh = self.scene.mesh
        if any(len(image) != len(mesh.points) for image in images):
            raise FluostreamError("The image has not one value for each node of its mesh.")
        stack = np.array(images, float)
        tables = np.array([_table(region, stack) for region in self._fixed])
        labelled = len(self._sharpening)
        tables[:labelled, :, _SHARP] = self._sharpening @ tables[:labelled, :, _AMOUNT]
        found = []
        scans = stack, deviations, uncertainties or [None] * len(stack), tables.swapaxes(0, 1)
        for image, known, uncertainty, rows in zip(*scans, strict=True):
            nonnegative = bool(image.min() >= 0)
            if nonnegative:
                rows[:labelled, _SHARP] = _without_debts(rows[:labelled])
            bright = [region_above(mesh, image, share) for share in self._above]
            numbers = rows.tolist() + [_table(r, image[None])[0].tolist() for r in bright]
            regions = self._fixed + bright
            measures = [_quantities(*pair, known) for pair in zip(regions, numbers, strict=True)]
            if uncertainty is not None:
                budgets = self._propagate(uncertainty, image, bright)
                for measure, budget in zip(measures, budgets, strict=True):
                    low, measure.amount_high = budget.interval(measure.amount)
                    measure.amount_low = max(low, 0.0) if nonnegative else low
                    measure.budget = budget
            found.append(measures)
        return found


def check_shares(shares: Sequence[float]) -> None:
    for share in shares:
        if not 0 < share < 1:
            raise FluostreamError(
                f"A share of the peak lies between 0 and 1, like 0.5 for half; not {share:g}."
            )


def _table(region: Region, images: Floats) -> Floats:
    """A row for each image: the amount, the same again to be sharpened, mean, peak and centroid."""
    # With the images' length checked, "clip" only spares the test of each index.
    values = images.take(region.nodes, axis=1, mode="clip")
    amounts = values @ region.weights
    means = amounts / (region.volume or math.nan)
    # A small ball may hold no node.
    peaks = np.maximum(values[:, : region.inner].max(axis=1, initial=-math.inf), means)
    # Negative lobes could carry a signed centroid anywhere, even out of the body.
    positive = np.maximum(values, 0.0, out=values)
    masses = positive @ region.weights
    centroids = region.moments @ positive.T / np.where(masses > 0, masses, math.nan)
    return np.array([amounts, amounts, means, peaks, *centroids]).T


def _without_debts(rows: Floats) -> Floats:
    """The sharpened amounts, if no region gives back more than it has. Their sum stays."""
    amounts, sharp = rows[:, _AMOUNT], rows[:, _SHARP]
    debt = -sharp[sharp < 0].sum()
    if not debt:
        return sharp
    gains = np.maximum(sharp - amounts, 0)
    return np.asarray(np.maximum(sharp - debt * gains / max(gains.sum(), debt), 0))


def _quantities(region: Region, row: list[float], deviations: Mapping[str, float]) -> Quantities:
    amount, sharp, mean, peak = row[:4]
    deviation = deviations.get(region.key, math.nan) if deviations else math.nan
    centroid = tuple(row[4:])
    return Quantities(region.name, region.volume, amount, mean, peak, centroid, deviation, sharp)
