"""A scan's misfit ‖A x - d‖² as a function of the image, in the form that constrained fits need.

The unknown x is the concentration times the roots of the norm's weights, so that its norm is the
Euclidean one. A and d are scaled to a norm of 1, so that no fit depends on any unit.
"""

import threading
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from reconstruction.core.arrays import Bools, Floats, Ints, blocks
from reconstruction.core.errors import FluostreamError
from reconstruction.core.threads import in_parallel, summed
from reconstruction.model.model import Model
from reconstruction.online.spectrum import Spectrum

# Entries of the basis in one thread's share of a product, and in a piece that stays in the cache.
_SHARE, _CACHED = 2**22, 2**16


class Stopped(FluostreamError):
    """The fit was told to stop before it was done."""


class Basis:
    """The synthesis basis as a matrix B with orthonormal rows, (rank, support), for all scans."""

    def __init__(self, model: Model) -> None:
        self._vectors = model.reduced.synthesis_basis
        self.rank, self.size = self._vectors.shape
        self.roots = np.sqrt(model.norm_weights, dtype=float)
        self.stopped = threading.Event()
        self._shares = blocks(self.size, _SHARE // self.rank)
        self._known_gram: tuple[Bools, Floats] | None = None

    def check(self) -> None:
        """Every loop calls this, so that a fit can be stopped."""
        if self.stopped.is_set():
            raise Stopped("The fit was stopped before it was done.")

    def analyse(self, x: Floats) -> Floats:
        """B x, for an image or for a stack of them as rows."""
        nodes = np.flatnonzero(np.atleast_2d(x).any(axis=0))
        if len(nodes) < self.size / 16:
            return np.asarray(x[..., nodes] @ self.columns(nodes))
        density = x * self.roots

        def share(nodes: slice) -> Floats:
            products = [density[..., i] @ part.T for i, part in self._widened(nodes)]
            return np.asarray(np.sum(products, axis=0))

        return summed(share, self._shares)

    def synthesise(self, y: Floats, *, rough: bool = False) -> Floats:
        """Bᵀ y along the last axis. `rough` is float32's precision, in a third of the time."""

        def share(nodes: slice) -> Floats:
            if rough:
                return y.astype(np.float32) @ self._vectors[:, nodes]
            return np.hstack([y @ part for _, part in self._widened(nodes)])

        return np.asarray(self.roots * np.hstack(list(in_parallel(share, self._shares))))

    def _widened(self, nodes: slice) -> Iterator[tuple[slice, Floats]]:
        """These nodes' part of the basis in float64, in pieces that stay in the cache."""
        self.check()
        width = max(_CACHED // self.rank, 128)
        for start in range(nodes.start, nodes.stop, width):
            piece = slice(start, min(start + width, nodes.stop))
            yield piece, self._vectors[:, piece].astype(float)

    def sums(self, groups: Ints, x: Floats, count: int) -> Floats:
        """B times the part of x in each of `count` groups of nodes, as rows."""
        nodes = np.flatnonzero(x)

        def share(part: slice) -> Floats:
            chosen = nodes[part]
            places = groups[chosen], np.arange(len(chosen))
            return np.asarray(
                csr_array((x[chosen], places), (count, len(chosen))) @ self.columns(chosen)
            )

        return np.zeros((count, self.rank)) + summed(share, blocks(len(nodes), 2048))

    def columns(self, nodes: Ints) -> Floats:
        """These columns of B, as rows."""
        self.check()
        return np.asarray((self._vectors[:, nodes] * self.roots[nodes]).T)

    def gram(self, active: Bools) -> Floats:
        """B Bᵀ over the active nodes. The next scan will ask for nearly the same."""
        known = self._known_gram
        if known is None or (active != known[0]).sum() > active.sum():
            gram = self._gram_of(active)
        else:
            gram = known[1] + self._gram_of(active & ~known[0]) - self._gram_of(known[0] & ~active)
        self._known_gram = active, gram
        return gram

    def _gram_of(self, chosen: Bools) -> Floats:
        nodes = np.flatnonzero(chosen)

        def share(part: slice) -> Floats:
            rows = self.columns(nodes[part])
            return rows.T @ rows

        return np.zeros((self.rank, self.rank)) + summed(share, blocks(len(nodes), 2048))


@dataclass(frozen=True)
class LeastSquares:
    """The least-squares problem of a spectrum whose data are not zero.

    A = diag(`values`) · rotationᵀ · B and d = `data`.
    """

    basis: Basis
    spectrum: Spectrum

    @cached_property
    def operator_norm(self) -> float:
        return float(self.spectrum.values.max())

    @cached_property
    def data_norm(self) -> float:
        largest = np.abs(self.spectrum.data).max()
        return float(largest * np.linalg.norm(self.spectrum.data / largest))

    @cached_property
    def values(self) -> Floats:
        return self.spectrum.values / self.operator_norm

    @cached_property
    def data(self) -> Floats:
        return self.spectrum.data / self.data_norm

    def scaled(self, alpha: float) -> float:
        """The α that means for this A what `alpha` means for the model."""
        return alpha / self.operator_norm**2

    def concentration(self, x: Floats) -> Floats:
        return x / self.basis.roots * (self.data_norm / self.operator_norm)

    def reduce(self, rows: Floats) -> Floats:
        """From B x to A x, along the last axis."""
        rotation = self.spectrum.rotation
        return (rows if rotation is None else rows @ rotation) * self.values

    def predict(self, x: Floats) -> Floats:
        """A x."""
        return self.reduce(self.basis.analyse(x))

    def adjoint(self, z: Floats, *, rough: bool = False) -> Floats:
        """Aᵀ z, along the last axis."""
        return self.basis.synthesise(self.spectrum.rotated((self.values * z).T).T, rough=rough)

    def columns(self, nodes: Ints) -> Floats:
        """These columns of A, as rows."""
        return self.reduce(self.basis.columns(nodes))

    @cached_property
    def lambda_max(self) -> float:
        """The weight of the L1 penalty Σ weights · c from which the non-negative image is zero."""
        return max(float((self.adjoint(self.data) / self.basis.roots).max()), 0.0)
