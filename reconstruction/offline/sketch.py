"""The light of one side's optodes: of all of them, or of mixtures that a range finder picks."""

from typing import Protocol

import numpy as np
from scipy.special import gammaincinv

from reconstruction.core.arrays import Floats, blocks, squared_rows
from reconstruction.core.memory import Memory
from reconstruction.core.threads import for_each, in_parallel, summed
from reconstruction.offline.eigen import leading_eigenpairs

LOOSER = "Raise the tolerance, widen [support] margin or use a coarser mesh."
RISK = 1e-12  # the chance that one bound from probes fails
ROWS = 4096
_PROBES = 32


class Fields(Protocol):
    """The map U from orthonormal mixtures of `count` optodes to their light at the nodes."""

    count: int

    def apply(self, mixtures: Floats) -> Floats:
        """U mixtures."""

    def adjoint(self, densities: Floats, scale: Floats) -> Floats:
        """Uᵀ diag(scale) densities."""


class Sketch:
    """A growing orthonormal set of optode mixtures, and their fields.

    With `whole`, every optode is solved for at once, and nothing is left to chance.
    """

    def __init__(
        self,
        fields: Fields,
        nodes: int,
        rng: np.random.Generator,
        memory: Memory,
        *,
        whole: bool = False,
    ) -> None:
        self._fields, self._rng, self._memory = fields, rng, memory
        self._whole = whole
        self.mixtures: Floats = np.empty((fields.count, 0))
        self.panels: list[Floats] = []
        self.captured: Floats = np.zeros(nodes)  # |u(x)|² within the sketch
        self.missed: Floats = np.zeros(nodes)  # a bound on the rest of |u(x)|²
        self._probes: Floats = np.empty((nodes, 0))
        if whole:
            self._add(np.eye(fields.count))
        else:
            self._add_last_few()
            self.probe()

    @property
    def size(self) -> int:
        return int(self.mixtures.shape[1])

    @property
    def complete(self) -> bool:
        return self.size == len(self.mixtures)

    def aim(self, scale: Floats) -> Floats:
        """Trade the probes for the mixtures that carry most of what they found, in that norm."""
        self._memory.require(self._probes.nbytes, f"going beyond {self.size} modes", LOOSER)
        directions = self._fields.adjoint(self._probes, scale / scale.max())
        self._probes = self._probes[:, :0].copy()
        return self._orthonormal(directions)

    def append(self, directions: Floats) -> None:
        """Add orthonormal mixtures. `missed` is out of date until the next `probe`."""
        self._add(directions)
        self._add_last_few()

    def probe(self) -> None:
        """Bound what is missed, by the light of random mixtures outside the sketch."""
        if self.complete:
            self.missed[:] = 0
            return
        count, nodes, probes = self._fields.count, len(self.captured), self._probe_count
        self._probes = self._solve(self._outside(self._rng.standard_normal((count, probes))))
        self.missed = squared_rows(self._probes) / _chi_squared_floor(probes, RISK / nodes)

    def strongest(self, scale: Floats) -> Floats:
        """The fields of a few orthonormal mixtures that carry much in the norm `scale`."""
        panel = self.panels[0]
        if not self._whole or self.size <= _PROBES:
            return panel
        pieces = blocks(len(panel), ROWS)
        start = self._rng.standard_normal((self.size, _PROBES)).astype(panel.dtype)
        weights = (scale / (scale @ self.captured)).astype(panel.dtype)[:, None]
        directions = summed(lambda r: panel[r].T @ (weights[r] * (panel[r] @ start)), pieces)
        mixtures = np.linalg.qr(directions)[0].astype(panel.dtype)
        return np.vstack(list(in_parallel(lambda r: panel[r] @ mixtures, pieces)))

    def squared_residual(self, scale: Floats) -> float:
        """A bound on ‖diag(√scale) Ũ‖²: the probes see at least σ₁² χ² of it."""
        if self.complete:
            return 0.0
        largest = np.linalg.eigvalsh(self._gram([self._probes], scale))[-1]
        return float(largest / _chi_squared_floor(self._probes.shape[1], RISK))

    def finish(self) -> None:
        """Let go of the solver and the probes, which take as much memory as the fields."""
        del self._fields, self._probes

    def truncated(self, scale: Floats, allowed: float) -> tuple[Floats, Floats, float]:
        """The leading modes, their fields, and the squared norm dropped, at most `allowed`."""
        dtype = self.panels[0].dtype
        gram = self._gram(self.panels, scale)
        values, rotation = leading_eigenpairs(gram, allowed, rough=dtype == np.float32)
        # A definite sign makes builds on different hosts agree where the values are distinct.
        reference = np.sqrt(np.arange(1, len(self.mixtures) + 1))
        rotation[:, reference @ self.mixtures @ rotation < 0] *= -1
        shape = len(scale), rotation.shape[1]
        self._memory.require(dtype.itemsize * shape[0] * shape[1], "rotating the modes", LOOSER)
        fields, rounded = np.empty(shape, dtype), rotation.astype(dtype)

        def rotate(rows: slice) -> None:
            np.matmul(_side_by_side(self.panels, rows), rounded, out=fields[rows])

        for_each(rotate, blocks(len(scale), ROWS // 2))
        self.panels.clear()
        modes = rotation if self._whole else self.mixtures @ rotation
        return modes, fields, float(values[shape[1]])

    def _gram(self, panels: list[Floats], scale: Floats) -> Floats:
        # Summing shares of the trace keeps light of any strength within the range of float32.
        trace = float(scale @ (self.captured + self.missed))
        roots = np.sqrt(scale / trace).astype(panels[0].dtype)

        def part(rows: slice) -> Floats:
            scaled = _side_by_side(panels, rows) * roots[rows, None]
            return np.asarray(scaled.T @ scaled)

        return np.multiply(summed(part, blocks(len(scale), ROWS)), trace, dtype=float)

    @property
    def _probe_count(self) -> int:
        return max(_PROBES, self.size // 4)

    def _add(self, directions: Floats) -> None:
        self.mixtures = np.hstack([self.mixtures, directions])
        self.panels.append(self._solve(directions))
        self.captured += squared_rows(self.panels[-1])

    def _add_last_few(self) -> None:
        """A round costs three solves a probe, so the last few mixtures are cheaper taken whole."""
        count = self._fields.count
        if count - self.size <= 4 * self._probe_count:
            self._add(self._orthonormal(self._rng.standard_normal((count, count - self.size))))

    def _orthonormal(self, directions: Floats) -> Floats:
        for _ in range(2):
            directions = np.linalg.qr(self._outside(self._outside(directions)))[0]
        return directions

    def _outside(self, mixtures: Floats) -> Floats:
        return mixtures - self.mixtures @ (self.mixtures.T @ mixtures)

    def _solve(self, mixtures: Floats) -> Floats:
        size = (8 if self._whole else 16) * len(self.captured) * mixtures.shape[1]
        self._memory.require(size, f"going beyond {self.size} modes", LOOSER)
        return self._fields.apply(mixtures)


def _side_by_side(panels: list[Floats], rows: slice) -> Floats:
    return panels[0][rows] if len(panels) == 1 else np.hstack([panel[rows] for panel in panels])


def _chi_squared_floor(degrees: int, risk: float) -> float:
    """The value that a χ² variable falls below with probability `risk`."""
    return float(2 * gammaincinv(degrees / 2, risk))
