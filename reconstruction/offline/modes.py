"""Source and detector modes from few solves, with a bound on what they miss.

T*T is the Hadamard product of UUᵀ and VVᵀ between the node weights. By Schur's inequality,
dropping a part Ũ of the source fields costs at most ‖diag(√ω |v|) Ũ‖, and likewise for the
detectors. Gaussian probes of the dropped part bound that norm and steer the search for more modes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import gammaincinv

from reconstruction.core.arrays import Floats, blocks, squared_rows
from reconstruction.core.errors import FluostreamError
from reconstruction.core.memory import Memory
from reconstruction.core.progress import Progress
from reconstruction.core.threads import for_each, summed

LOOSER = "Raise the tolerance, widen [support] margin or use a coarser mesh."
_PROBES = 32
_RISK = 1e-12  # the chance that one probabilistic bound fails
_ROWS = 4096


class Fields(Protocol):
    """The map U from orthonormal mixtures of `count` optodes to their light at the nodes."""

    count: int

    def apply(self, mixtures: Floats) -> Floats:
        """U mixtures."""

    def adjoint(self, densities: Floats, scale: Floats) -> Floats:
        """Uᵀ diag(scale) densities."""


@dataclass(frozen=True)
class Modes:
    """Orthonormal `sources` (optodes, K) and `detectors`, with their fields `u` and `v` (nodes, K).

    ‖T - T_KK‖² ≤ `squared_error`, unless an event of probability `risk` occurred. The norm of c
    is Σ w·penalty·c², and `weights` is ω = w / penalty.
    """

    sources: Floats
    detectors: Floats
    u: Floats
    v: Floats
    weights: Floats
    penalty: Floats
    squared_error: float
    risk: float


class Sketch:
    """A growing orthonormal set of optode mixtures, and their fields."""

    def __init__(
        self, fields: Fields, nodes: int, rng: np.random.Generator, memory: Memory
    ) -> None:
        self._fields, self._rng, self._memory = fields, rng, memory
        self.mixtures: Floats = np.empty((fields.count, 0))
        self.panels: list[Floats] = []
        self.captured: Floats = np.zeros(nodes)  # |u(x)|² within the sketch
        self.missed: Floats = np.zeros(nodes)  # a bound on the rest of |u(x)|²
        self._probes: Floats = np.empty((nodes, 0))
        self._probe()

    @property
    def size(self) -> int:
        return int(self.mixtures.shape[1])

    @property
    def complete(self) -> bool:
        return self.size == self._fields.count

    def grow(self, scale: Floats) -> None:
        """Add the mixtures that carry most of what the probes found, in the norm `scale`."""
        directions = self._fields.adjoint(self._probes, scale)
        self._probes = self._probes[:, :0].copy()
        self._append(directions)
        self._probe()

    def squared_residual(self, scale: Floats) -> float:
        """A bound on ‖diag(√scale) Ũ‖²: the probes see at least σ₁² χ² of it."""
        if self.complete:
            return 0.0
        largest = np.linalg.eigvalsh(_gram([self._probes], scale))[-1]
        return float(largest / _chi_squared_floor(self._probes.shape[1], _RISK))

    def finish(self) -> None:
        """Let go of the solver and the probes, which take as much memory as the fields."""
        del self._fields, self._probes

    def truncated(self, scale: Floats, allowed: float) -> tuple[Floats, Floats, float]:
        """The leading modes, their fields, and the squared norm dropped, at most `allowed`."""
        values, vectors = np.linalg.eigh(_gram(self.panels, scale))
        dropped = min(int(np.searchsorted(values, allowed)), self.size - 1)
        rotation = np.ascontiguousarray(vectors[:, dropped:][:, ::-1])
        # A definite sign makes builds on different hosts agree where the values are distinct.
        reference = np.sqrt(np.arange(1, len(self.mixtures) + 1))
        rotation[:, reference @ self.mixtures @ rotation < 0] *= -1
        self._memory.require(8 * len(scale) * rotation.shape[1], "rotating the modes", LOOSER)
        fields = np.empty((len(scale), rotation.shape[1]))

        def rotate(rows: slice) -> None:
            np.matmul(np.hstack([panel[rows] for panel in self.panels]), rotation, out=fields[rows])

        for_each(rotate, blocks(len(scale), _ROWS))
        self.panels.clear()
        return self.mixtures @ rotation, fields, max(values[dropped - 1], 0) if dropped else 0.0

    def _append(self, directions: Floats) -> None:
        for _ in range(2):
            directions = np.linalg.qr(self._outside(self._outside(directions)))[0]
        self.mixtures = np.hstack([self.mixtures, directions])
        self.panels.append(self._solve(directions))
        self.captured += squared_rows(self.panels[-1])

    def _probe(self) -> None:
        count, nodes = self._fields.count, len(self.captured)
        probes = max(_PROBES, self.size // 4)
        # A round costs three solves a probe, so the last few mixtures are cheaper taken whole.
        if count - self.size <= 4 * probes:
            self._append(self._rng.standard_normal((count, count - self.size)))
            self.missed[:] = 0
            return
        self._probes = self._solve(self._outside(self._rng.standard_normal((count, probes))))
        self.missed = squared_rows(self._probes) / _chi_squared_floor(probes, _RISK / nodes)

    def _outside(self, mixtures: Floats) -> Floats:
        return mixtures - self.mixtures @ (self.mixtures.T @ mixtures)

    def _solve(self, mixtures: Floats) -> Floats:
        size = 16 * len(self.captured) * mixtures.shape[1]
        self._memory.require(size, f"going beyond {self.size} modes", LOOSER)
        return self._fields.apply(mixtures)


def find_modes(
    sketches: tuple[Sketch, Sketch],
    mass: Floats,
    sensitivity: bool,
    allowance: Callable[[float], float],
    progress: Progress,
) -> Modes:
    """Grow the source and the detector sketch until T_KK is close enough to T.

    `allowance` maps a lower bound on ‖T‖ to the squared error that the modes may have.
    """
    u, v = sketches
    sides = ((u, v), (v, u))
    for sketch in sketches:
        if not sketch.complete:
            sketch.grow(mass)
    rounds, start = 0, None
    while True:
        rounds += 1
        strength = np.sqrt(u.captured * v.captured)
        if not strength.any():
            raise FluostreamError(
                "No light from the sources reaches both the support and the detectors. "
                "Check that the mesh is in one piece, and the units of the optics."
            )
        penalty = strength / strength.max() + 0.01 if sensitivity else np.ones(len(mass))
        weights = mass / penalty
        if sensitivity or start is None:
            allowed = allowance(_norm_from_below(u.panels[0], v.panels[0], weights)) / 2
        errors = [a.squared_residual(weights * (b.captured + b.missed)) for a, b in sides]
        excess = max(max(errors) / (0.5 * allowed), 1.0)
        start = start or excess
        step = "Finding source and detector modes"
        progress(step, max(1 - np.log(excess) / np.log(start + 1e-9), 0.0))
        if excess == 1:
            break
        for (sketch, other), error in zip(sides, errors, strict=True):
            if error > 0.5 * allowed:
                sketch.grow(weights * other.captured)
    risk = 2 * _RISK * rounds * sum(not sketch.complete for sketch in sketches)
    for sketch in sketches:
        sketch.finish()
    sources, source_fields, lost_u = u.truncated(weights * v.captured, allowed - errors[0])
    detectors, detector_fields, lost_v = v.truncated(weights * u.captured, allowed - errors[1])
    error = float(sum(errors) + lost_u + lost_v)
    return Modes(sources, detectors, source_fields, detector_fields, weights, penalty, error, risk)


def _norm_from_below(u: Floats, v: Floats, weights: Floats) -> float:
    """A few power iterations on the operator of these fields alone."""
    pieces = blocks(len(weights), _ROWS)
    data = summed(lambda rows: v[rows].T @ (weights[rows, None] * u[rows]), pieces)

    def forth_and_back(rows: slice) -> Floats:
        image = weights[rows] * np.vecdot(v[rows] @ data, u[rows])
        return np.asarray(v[rows].T @ (image[:, None] * u[rows]))

    for _ in range(3):
        data = data / np.linalg.norm(data)
        data = summed(forth_and_back, pieces)
    return float(np.sqrt(np.linalg.norm(data)))


def _gram(panels: list[Floats], scale: Floats) -> Floats:
    def part(rows: slice) -> Floats:
        scaled = np.hstack([panel[rows] for panel in panels])
        scaled *= np.sqrt(scale[rows, None])
        return np.asarray(scaled.T @ scaled)

    return summed(part, blocks(len(scale), _ROWS))


def _chi_squared_floor(degrees: int, risk: float) -> float:
    """The value that a χ² variable falls below with probability `risk`."""
    return float(2 * gammaincinv(degrees / 2, risk))
