"""Source and detector modes from few solves, with a bound on what they miss.

T*T is the Hadamard product of UUᵀ and VVᵀ between the node weights. By Schur's inequality,
dropping a part Ũ of the source fields costs at most ‖diag(√ω |v|) Ũ‖, and likewise for the
detectors. Gaussian probes of the dropped part bound that norm and steer the search for more modes.
"""

from dataclasses import dataclass

import numpy as np

from reconstruction.core.arrays import Floats, blocks, squared_rows
from reconstruction.core.errors import FluostreamError
from reconstruction.core.progress import Progress
from reconstruction.core.threads import in_parallel, summed
from reconstruction.offline.goal import Goal
from reconstruction.offline.sketch import RISK, ROWS, Sketch

MODES_STEP = "Finding source and detector modes"
NO_LIGHT = (
    "No light from the sources reaches both the support and the detectors. "
    "Check that the mesh is in one piece, and the units of the optics."
)


@dataclass(frozen=True)
class Modes:
    """Orthonormal `sources` (optodes, K) and `detectors`, and the operator T_KK between them.

    Its column at node x is √energies[x] · v[x] ⊗ u[x], where `u` and `v` (nodes, K) are the
    modes' fields with rows of unit length. The norm of c is Σ mass·penalty·c².
    ‖T - T_KK‖² ≤ `squared_error`, unless an event of probability `risk` occurred.
    """

    sources: Floats
    detectors: Floats
    u: Floats
    v: Floats
    energies: Floats
    mass: Floats
    penalty: Floats
    squared_error: float
    risk: float


def find_modes(
    sketches: tuple[Sketch, Sketch],
    mass: Floats,
    sensitivity: bool,
    goal: Goal,
    share: float,
    progress: Progress,
) -> Modes:
    """Grow the source and the detector sketch until each loses at most `share` of δ²."""
    u, v = sketches
    sides = ((u, v), (v, u))
    for sketch in sketches:
        if not sketch.complete:
            sketch.grow(mass)
    rounds, start = 0, None
    while True:
        rounds += 1
        penalty = node_penalty(u.captured * v.captured, sensitivity)
        weights = mass / penalty
        if sensitivity or start is None:
            strongest = [sketch.strongest(weights * other.captured) for sketch, other in sides]
            norm = norm_from_below(strongest[0], strongest[1], weights)
            allowed = share * goal.for_norm(norm) ** 2
        errors = [a.squared_residual(weights * (b.captured + b.missed)) for a, b in sides]
        excess = max(max(errors) / (0.5 * allowed), 1.0)
        start = start or excess
        progress(MODES_STEP, max(1 - np.log(excess) / np.log(start + 1e-9), 0.0))
        if excess == 1:
            break
        for (sketch, other), error in zip(sides, errors, strict=True):
            if error > 0.5 * allowed:
                sketch.grow(weights * other.captured)
    risk = 2 * RISK * rounds * sum(not sketch.complete for sketch in sketches)
    for sketch in sketches:
        sketch.finish()
    sources, source_fields, lost_u = u.truncated(weights * v.captured, allowed - errors[0])
    detectors, detector_fields, lost_v = v.truncated(weights * u.captured, allowed - errors[1])
    energies = weights * _normalise_rows(source_fields) * _normalise_rows(detector_fields)
    return Modes(
        sources=sources,
        detectors=detectors,
        u=source_fields,
        v=detector_fields,
        energies=energies,
        mass=mass,
        penalty=penalty,
        squared_error=float(sum(errors) + lost_u + lost_v),
        risk=risk,
    )


def node_penalty(squares: Floats, sensitivity: bool) -> Floats:
    """Each node's weight in the norm of c, from the squared norm of its readings."""
    strength = np.sqrt(squares)
    if not strength.any():
        raise FluostreamError(NO_LIGHT)
    return strength / strength.max() + 0.01 if sensitivity else np.ones(len(strength))


def norm_from_below(u: Floats, v: Floats, weights: Floats) -> float:
    """A few power iterations on the operator of these fields alone."""
    pieces = blocks(len(weights), ROWS)
    data = summed(lambda rows: v[rows].T @ (weights[rows, None] * u[rows]), pieces)

    def forth_and_back(rows: slice) -> Floats:
        image = weights[rows] * np.vecdot(v[rows] @ data, u[rows])
        return np.asarray(v[rows].T @ (image[:, None] * u[rows]))

    for _ in range(4):
        data = data / np.linalg.norm(data)
        data = summed(forth_and_back, pieces)
    return float(np.sqrt(np.linalg.norm(data)))


def _normalise_rows(fields: Floats) -> Floats:
    """Scale the rows to unit length in place. Returns their squared lengths."""

    def normalise(rows: slice) -> Floats:
        squares = squared_rows(fields[rows].astype(float, copy=False))
        fields[rows] /= np.sqrt(np.where(squares > 0, squares, 1))[:, None]
        return squares

    return np.concatenate(list(in_parallel(normalise, blocks(len(fields), 1024))))
