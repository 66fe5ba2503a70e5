"""Source and detector modes from few solves, with a bound on what they miss.

For one view, T*T is the Hadamard product of UUᵀ and VVᵀ between the node weights. By Schur,
dropping a part Ũ of the source fields costs at most ‖diag(√ω |v|) Ũ‖, and likewise for the
detectors. Gaussian probes of the dropped part bound that norm and steer the search for more modes.
The squared losses of several views add up.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from reconstruction.core.arrays import Floats, blocks, squared_rows
from reconstruction.core.errors import FluostreamError
from reconstruction.core.progress import Progress
from reconstruction.core.threads import in_parallel, summed
from reconstruction.offline.outer import OuterProducts
from reconstruction.offline.sketch import RISK, ROWS, Sketch
from reconstruction.offline.tolerance import Tolerance

MODES_STEP = "Finding source and detector modes"
NO_LIGHT = (
    "No light from the sources reaches both the support and the detectors. "
    "Check that the mesh is in one piece, and the units of the optics."
)
# A sketch, and that of the other side of its view.
_Side = tuple[Sketch, Sketch]


@dataclass(frozen=True)
class Modes:
    """Each view's orthonormal `sources` (optodes, K) and `detectors`, and T_KK between them.

    Its column at node x is √energies[x] times `columns[x]`, which has unit length. The norm of c is
    Σ mass·penalty·c². ‖T - T_KK‖² ≤ `squared_error`, except with the probability `risk`.
    """

    sources: list[Floats]
    detectors: list[Floats]
    columns: OuterProducts
    energies: Floats
    mass: Floats
    penalty: Floats
    squared_error: float
    risk: float


def find_modes(
    views: Sequence[tuple[Sketch, Sketch]],
    mass: Floats,
    sensitivity: bool,
    goal: Tolerance,
    share: float,
    progress: Progress,
) -> Modes:
    """Grow each view's source and detector sketch until each loses at most `share` of δ²."""
    sides = [side for u, v in views for side in ((u, v), (v, u))]
    for sketch, _ in sides:
        if not sketch.complete:
            sketch.append(sketch.aim(mass))
            sketch.probe()
    rounds, start = 0, None
    final: dict[Sketch, float] = {}  # the errors of those that have finished early
    while True:
        rounds += 1
        penalty = node_penalty(np.sum([u.captured * v.captured for u, v in views], 0), sensitivity)
        weights = mass / penalty
        if sensitivity or start is None:
            strongest = [sketch.strongest(weights * other.captured) for sketch, other in sides]
            norm = norm_from_below(OuterProducts(strongest[::2], strongest[1::2]), weights)
            allowed = share * goal.for_norm(norm) ** 2
        errors = [final[a] if a in final else _squared_loss(a, b, weights) for a, b in sides]
        excess = max(max(errors) / (0.5 * allowed), 1.0)
        start = start or excess
        progress(MODES_STEP, max(1 - np.log(excess) / np.log(start + 1e-9), 0.0))
        if excess == 1:
            break
        short = [side for side, error in zip(sides, errors, strict=True) if error > 0.5 * allowed]
        for sketch, other in _grown(short, weights):
            # Under fixed weights a bound stays true, so this side's solver can make room at once.
            if not sensitivity and (error := _squared_loss(sketch, other, weights)) <= allowed / 2:
                final[sketch] = error
                sketch.finish()

    risk = 2 * RISK * rounds * sum(not sketch.complete for sketch, _ in sides)
    del strongest
    for sketch, _ in sides:
        if sketch not in final:
            sketch.finish()
    modes, fields, losses = zip(
        *(
            sketch.truncated(weights * other.captured, allowed - error)
            for (sketch, other), error in zip(sides, errors, strict=True)
        ),
        strict=True,
    )
    columns = OuterProducts(list(fields[::2]), list(fields[1::2]))
    return Modes(
        sources=list(modes[::2]),
        detectors=list(modes[1::2]),
        columns=columns,
        energies=weights * _normalise(columns),
        mass=mass,
        penalty=penalty,
        squared_error=float(sum(errors) + sum(losses)),
        risk=risk,
    )


def _squared_loss(sketch: Sketch, other: Sketch, weights: Floats) -> float:
    """A bound on what the operator loses by the light that `sketch` misses."""
    return sketch.squared_residual(weights * (other.captured + other.missed))


def _grown(sides: list[_Side], weights: Floats) -> Iterator[_Side]:
    """Grow each side's sketch, and yield it. To make room for its probes, the next aims first."""
    aims = (sketch.aim(weights * other.captured) for sketch, other in sides)
    directions = next(aims)
    for sketch, other in sides:
        sketch.append(directions)
        directions = next(aims, directions)
        sketch.probe()
        yield sketch, other


def node_penalty(squares: Floats, sensitivity: bool) -> Floats:
    """Each node's weight in the norm of c, from the squared norm of its readings."""
    strength = np.sqrt(squares)
    if not strength.any():
        raise FluostreamError(NO_LIGHT)
    return strength / strength.max() + 0.01 if sensitivity else np.ones(len(strength))


def norm_from_below(fields: OuterProducts, weights: Floats) -> float:
    """A few power iterations on the operator of these fields alone."""
    pieces = blocks(len(weights), ROWS)

    def readings(u: Floats, v: Floats, density: Floats) -> Floats:
        return summed(lambda rows: v[rows].T @ (density[rows, None] * u[rows]), pieces)

    def back(u: Floats, v: Floats, data: Floats) -> Floats:
        parts = in_parallel(lambda rows: np.vecdot(v[rows] @ data, u[rows]), pieces)
        return np.concatenate(list(parts))

    views, density = list(zip(fields.u, fields.v, strict=True)), weights
    for _ in range(5):
        data = [readings(u, v, density) for u, v in views]
        length = np.linalg.norm([np.linalg.norm(part) for part in data])
        images = [back(u, v, part / length) for (u, v), part in zip(views, data, strict=True)]
        density = weights * np.sum(images, axis=0)
    return float(np.sqrt(length))


def _normalise(columns: OuterProducts) -> Floats:
    """Scale the data to unit length in place. Returns their squared lengths."""
    squares = [
        _normalise_rows(u) * _normalise_rows(v) for u, v in zip(columns.u, columns.v, strict=True)
    ]
    total: Floats = np.sum(squares, axis=0)
    if len(squares) > 1:
        for u, part in zip(columns.u, squares, strict=True):
            u *= np.sqrt(part / np.where(total > 0, total, 1))[:, None]
    return total


def _normalise_rows(fields: Floats) -> Floats:
    """Scale the rows to unit length in place. Returns their squared lengths."""

    def normalise(rows: slice) -> Floats:
        squares = squared_rows(fields[rows].astype(float, copy=False))
        fields[rows] /= np.sqrt(np.where(squares > 0, squares, 1))[:, None]
        return squares

    return np.concatenate(list(in_parallel(normalise, blocks(len(fields), 1024))))
