"""Regions of a mesh, as the weights that integrate an image over them."""

import math
import re
from dataclasses import dataclass, replace

import numpy as np

from reconstruction.core.arrays import Floats, Ints, squared_rows
from reconstruction.core.errors import FluostreamError, point_text
from reconstruction.geometry.mesh import Mesh
from reconstruction.geometry.pieces import Pieces, above_level, within_ball
from reconstruction.model.scene import Scene

WHOLE = "all"
_MOST_TO_SHARPEN = 500
# Regions thinner than a cell cannot be told apart, and would only magnify the noise.
_MOST_GAIN = 5


@dataclass(frozen=True)
class Ball:
    """A ball in the mesh's coordinates; on a flat mesh, a disc."""

    centre: tuple[float, ...]
    radius: float

    def __post_init__(self) -> None:
        if len(self.centre) not in (2, 3) or not all(map(math.isfinite, self.centre)):
            raise FluostreamError("A ball's centre must be two or three finite numbers.")
        if not 0 < self.radius < math.inf:
            raise FluostreamError(f"A ball's radius must be positive, not {self.radius:g}.")

    @classmethod
    def parse(cls, text: str) -> "Ball":
        """From `X,Y,Z,R`, or `X,Y,R` on a flat mesh."""
        cleaned = text.replace("\N{MINUS SIGN}", "-").strip().strip("()[]").strip()
        if ";" in cleaned:
            words = cleaned.replace(",", ".").split(";")
        else:
            words = cleaned.split(",") if "," in cleaned else re.split(r"\s+", cleaned)
        try:
            numbers = [float(word) for word in words]
        except ValueError:
            numbers = []
        if len(numbers) not in (3, 4):
            raise FluostreamError(
                f"'{text}' is no ball. Give its centre and radius as X,Y,Z,R, like 18,55.5,9,3, "
                "or as X,Y,R on a flat mesh."
            )
        return cls(tuple(numbers[:-1]), numbers[-1])


@dataclass(frozen=True)
class Region:
    """A region of interest (ROI), as a rule of integration.

    ∫c = `weights` @ c[`nodes`], and ∫c·x = `moments` @ c[`nodes`].
    The first `inner` nodes lie in the region. The others are corners of cells that it cuts.
    """

    name: str
    nodes: Ints
    weights: Floats
    moments: Floats
    inner: int
    volume: float
    ball: Ball | None = None

    @property
    def key(self) -> str:
        """Unlike the name of a ball, this does not depend on the order in which balls are given."""
        if self.ball is None:
            return self.name
        return ",".join(f"{number:.12g}" for number in (*self.ball.centre, self.ball.radius))


def mesh_regions(scene: Scene) -> list[Region]:
    """One for each label, or the whole mesh if it has no labels."""
    mesh = scene.mesh
    if scene.regions is None:
        return [_of_cells(WHOLE, mesh, np.arange(len(mesh.cells)))]
    return [
        _of_cells(scene.region_name(label), mesh, np.flatnonzero(scene.regions == label))
        for label in np.unique(scene.regions).tolist()
    ]


def sharpening(regions: list[Region]) -> Floats:
    """The matrix that undoes the mesh's own blur in the amounts of its regions.

    A node on a border has one value for both sides. So even the best image of an even organ, which
    gives each node the organ's share of its mass, has part of the amount outside the organ.
    The matrix is empty if the regions are too many.
    """
    if len(regions) > _MOST_TO_SHARPEN:
        return np.empty((0, 0))
    counts = np.bincount(np.concatenate([region.nodes for region in regions]))
    border = np.flatnonzero(counts > 1)
    weights = np.zeros((len(regions), len(border)))
    for row, region in zip(weights, regions, strict=True):
        shared = counts[region.nodes] > 1
        row[np.searchsorted(border, region.nodes[shared])] = region.weights[shared]
    # What a level of 1 in one region puts into another, which it thereby loses.
    spills = (weights / weights.sum(axis=0)) @ weights.T
    volumes = np.array([region.volume for region in regions])
    blur = np.diag(volumes - spills.sum(axis=0)) + spills
    roots = np.sqrt(volumes)
    kept, mixtures = np.linalg.eigh(blur / np.outer(roots, roots))
    inverse = (mixtures / np.maximum(kept, 1 / _MOST_GAIN)) @ mixtures.T
    return np.asarray(roots[:, None] * inverse / roots)


def ball_region(name: str, mesh: Mesh, ball: Ball) -> Region:
    """The part of the ball that lies in the mesh."""
    centre = np.array(ball.centre, float)
    if mesh.dimension == 2 and len(centre) == 3 and centre[2] == 0:
        centre = centre[:2]
    if len(centre) != mesh.dimension:
        form = "flat, so give X,Y,R" if mesh.dimension == 2 else "solid, so give X,Y,Z,R"
        raise FluostreamError(f"The mesh is {form} for {name}.")
    if ball.radius < 1e-6 * mesh.diagonal:
        raise FluostreamError(
            f"A radius of {ball.radius:g} is too small for a mesh {mesh.diagonal:.3g} across. "
            f"Give {name} in the mesh's unit."
        )
    pieces = within_ball(mesh, centre, ball.radius)
    if not pieces.volumes.sum() > 0:
        low, high = map(point_text, mesh.bounds)
        raise FluostreamError(
            f"The {name} at {point_text(centre)} lies outside the body, which reaches from {low} "
            f"to {high}. Give it in the mesh's coordinates."
        )
    distances = np.sqrt(squared_rows(mesh.points - centre))
    return replace(_of_pieces(name, mesh, pieces, ball.radius - distances), ball=ball)


def region_above(mesh: Mesh, image: Floats, share: float) -> Region:
    """Where the image exceeds that share of its peak. It is empty if no value is positive."""
    level = share * max(float(image[mesh.used].max()), 0.0)
    name = f"above {100 * share:g}%"
    return _of_pieces(name, mesh, above_level(mesh, image, level), image - level)


def _of_cells(name: str, mesh: Mesh, chosen: Ints) -> Region:
    """A hat function φ has ∫φ = volume / c over a cell with c corners.

    ∫φ·x is that times (its own corner + the sum of all corners) / (c + 1).
    """
    corners = mesh.cells[chosen].T.astype(np.intp)
    count, nodes = len(corners), len(mesh.points)

    def at_nodes(values: Floats) -> Floats:
        return np.asarray(sum(np.bincount(corner, values, nodes) for corner in corners))

    shares = mesh.volumes[chosen] / count
    sums = [at_nodes(shares)]
    for axis in np.ascontiguousarray(mesh.points.T):
        sums.append((sums[0] * axis + at_nodes(shares * axis[corners].sum(axis=0))) / (count + 1))
    return _assembled(name, np.array(sums), np.ones(nodes))


def _of_pieces(name: str, mesh: Mesh, pieces: Pieces, depths: Floats) -> Region:
    """As for cells, with the hat functions of each cell written in those of its pieces."""
    corners = pieces.positions(mesh)
    count = mesh.dimension + 1
    integrals = np.ones((len(corners), count, count))
    integrals[:, :, 1:] = (corners + np.einsum("ncd->nd", corners)[:, None]) / (count + 1)
    integrals = pieces.corners.mT @ integrals * (pieces.volumes / count)[:, None, None]
    nodes = pieces.cells.ravel().astype(np.intp)
    sums = [np.bincount(nodes, column, len(depths)) for column in integrals.reshape(-1, count).T]
    return _assembled(name, np.array(sums, float), depths)


def _assembled(name: str, sums: Floats, depths: Floats) -> Region:
    """`sums` are ∫φ and ∫φ·x for each node. `depths` is negative at those outside the region."""
    touched = sums[0] > 0
    inner = np.flatnonzero(touched & (depths >= 0))
    nodes = np.concatenate([inner, np.flatnonzero(touched & (depths < 0))])
    sums = sums.take(nodes, axis=1)
    return Region(name, nodes, sums[0], sums[1:], len(inner), float(sums[0].sum()))
