"""The separate bright spots of an image, and a ball around each."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from reconstruction.analysis.regions import Ball
from reconstruction.core.arrays import Floats, Ints
from reconstruction.geometry.mesh import Mesh
from reconstruction.model.result import Result

_MOST_TARGETS, _MOST_TRIED = 8, 40
# Shares of the brightest spot's height and amount, below which a spot is taken for a ripple.
_LEAST_HEIGHT, _LEAST_AMOUNT = 0.08, 0.08
# A spot is one of its own if the image falls below this share of it on the way to any higher one.
_VALLEY = 0.5
# A ball this many times as wide as the spot holds what the blur has spread.
_BALL_WIDTH = 2.5


@dataclass(frozen=True)
class Spot:
    """A local maximum at the node `top`, with the centroid and radius of what is above half it."""

    top: int
    centre: Floats
    radius: float


def find_targets(result: Result) -> list[Ball]:
    """A ball around each spot, the brightest first. No two overlap."""
    spots, balls = find_spots(result.scene.mesh, result.concentration), []
    # To about a thousandth of the body's size, so that they can be typed as `--ball`.
    digits = 3 - math.ceil(math.log10(result.scene.mesh.diagonal / 2))
    for spot in spots:
        room = [
            math.dist(spot.centre, other.centre) / (spot.radius + other.radius)
            for other in spots
            if other is not spot
        ]
        radius = round(spot.radius * min([_BALL_WIDTH, *room]), digits)
        balls.append(Ball(tuple(spot.centre.round(digits).tolist()), max(radius, 0.1**digits)))
    return balls


def find_spots(mesh: Mesh, image: Floats) -> list[Spot]:
    """The brightest first. An image without a positive value has none."""
    image = np.where(mesh.used, np.nan_to_num(image), 0)
    least = _LEAST_HEIGHT * max(image.max(), 0)
    cells = mesh.cells[(image > _VALLEY * least)[mesh.cells].any(axis=1)]
    first, second = np.triu_indices(cells.shape[1], 1)
    edges = np.array([cells[:, first].ravel(), cells[:, second].ravel()])
    is_top = image > least
    for node, neighbour in (edges, edges[::-1]):
        is_top[node[image[node] < image[neighbour]]] = False
    tops = np.flatnonzero(is_top)
    spots: list[Spot] = []
    amounts = []
    for top in tops[np.argsort(-image[tops])[:_MOST_TRIED]].tolist():
        island = _island(edges, image, top)
        masses = mesh.lumped_mass[island] * image[island]
        centre = masses @ mesh.points[island] / masses.sum()
        radius = _radius(float(mesh.lumped_mass[island].sum()), mesh.dimension)
        touches = any(math.dist(centre, spot.centre) < radius + spot.radius for spot in spots)
        if island[image[island].argmax()] == top and not touches:
            amounts.append(masses.sum())
            if amounts[-1] >= _LEAST_AMOUNT * amounts[0]:
                spots.append(Spot(top, centre, radius))
    return spots[:_MOST_TARGETS]


def _island(edges: Ints, image: Floats, top: int) -> Ints:
    """The nodes that can be reached from `top` without going down into a valley."""
    high = edges[:, (image > _VALLEY * image[top])[edges].all(axis=0)]
    graph = csr_array((np.ones(high.shape[1], bool), tuple(high)), (len(image),) * 2)
    labels = connected_components(graph, directed=False)[1]
    return np.flatnonzero(labels == labels[top])


def _radius(volume: float, dimension: int) -> float:
    """Of the ball or disc of that size."""
    return float((volume / (math.pi if dimension == 2 else 4 / 3 * math.pi)) ** (1 / dimension))
