"""What the pairs that count make of the reduced data.

A pair's column p of Q_N is its share in the N coordinates. A scan with gaps has the coordinates
G Σ y instead of Σ y, where G sums p pᵀ over the pairs that count.
"""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reconstruction.core.arrays import Bools, Floats, Ints, blocks
from reconstruction.core.threads import in_parallel, summed
from reconstruction.model.compression import Compression
from reconstruction.model.model import Model
from reconstruction.model.reduced import Reduced, ReducedPairs
from reconstruction.model.tally import Tally

_REMEMBERED_BYTES = 32 << 20


@dataclass(frozen=True)
class Pattern:
    """The pairs that count: the linked ones of these detectors and sources, less the `holes`.

    A hole is numbered source × (number of detectors) + detector.
    """

    detectors: Bools
    sources: Ints
    holes: Ints

    @classmethod
    def of(cls, tally: Tally, rules: Compression) -> "Pattern":
        detectors, sources = rules.live_detectors, rules.live_sources & tally.seen
        # A channel that gives nothing but zeros, while others give light, is dead.
        if tally.lit.any():
            detectors, sources = detectors & tally.lit, sources & (tally.energy > 0)
        holes: Ints = np.empty(0, int)
        if tally.missing is not None:
            bits = tally.missing & np.packbits(detectors)
            bits[~sources] = 0
            holes = np.flatnonzero(np.unpackbits(bits, axis=1, count=len(detectors)))
        return cls(detectors, np.flatnonzero(sources), holes)

    @cached_property
    def key(self) -> bytes:
        state = hashlib.blake2b(self.detectors.tobytes())
        state.update(hashlib.blake2b(self.sources.tobytes()).digest())
        state.update(self.holes.tobytes())
        return state.digest()

    def without_holes(self) -> "Pattern":
        return Pattern(self.detectors, self.sources, self.holes[:0])

    def counted(self, rules: Compression) -> Bools:
        """Sources × detectors."""
        counted = np.zeros((len(rules.live_sources), len(self.detectors)), bool)
        counted[self.sources] = self.detectors
        if rules.links is not None:
            counted[self.sources] &= rules.links[self.sources]
        counted.flat[self.holes] = False
        return counted


class PairColumns:
    """Columns of Q_N and their sums. With `dual`, the second factor of each sum is S-dual."""

    def __init__(self, model: Model) -> None:
        self._model, self._rules = model, model.compression
        self._remembered: dict[int, Floats] = {}
        self._detector_products: dict[bool, tuple[Bools, Floats]] = {}

    def remembered(self, pairs: Ints) -> Floats:
        """The columns of these pairs, as rows. Those of recent scans and previews are kept."""
        wanted, rank = pairs.tolist(), self._model.reduced.rank
        fresh = np.array([pair for pair in wanted if pair not in self._remembered], int)
        parts = [fresh[part] for part in blocks(len(fresh), 128)]
        for part, columns in zip(parts, in_parallel(self._columns, parts), strict=True):
            self._remembered.update(zip(part.tolist(), map(np.copy, columns), strict=True))
        found = {pair: self._remembered.pop(pair) for pair in wanted}
        self._remembered |= found
        excess = len(self._remembered) - max(_REMEMBERED_BYTES // (8 * rank), len(found))
        for pair in list(self._remembered)[: max(excess, 0)]:
            del self._remembered[pair]
        return np.array(list(found.values())).reshape(len(found), rank)

    def in_operator(self) -> Bools:
        """The pairs of the reduced operator, sources × detectors. Their G is the identity."""
        sources = np.arange(len(self._rules.source_modes))
        shape = len(sources), len(self._rules.detector_modes)
        return np.broadcast_to(self._rules.weights.of(sources) != 0, shape)

    def gram(self, pattern: Pattern, *, dual: bool = False) -> Floats:
        """G, by the cheapest of three routes."""
        counted, reduced = pattern.counted(self._rules), self._model.reduced
        if self._rules.born_weights:
            scales = self._rules.pair_scales(np.arange(len(counted)))
            return self._pair_sum(counted * scales, dual)
        absent = self.in_operator() & ~counted
        euclidean = self._model.source_duals is None and self._model.detector_duals is None
        few = isinstance(reduced, ReducedPairs) or absent.sum() < 2 * reduced.rank
        if euclidean and few and absent.sum() < counted.sum():
            return np.eye(reduced.rank) - self._pair_sum(absent, dual)
        block = np.zeros_like(counted)
        block[pattern.sources] = pattern.detectors
        scattered = block & ~counted
        if isinstance(reduced, ReducedPairs) or scattered.sum() > counted.sum():
            return self._pair_sum(counted, dual)
        return self._block_sum(pattern, reduced, dual) - self._pair_sum(scattered, dual)

    def _block_sum(self, pattern: Pattern, reduced: Reduced, dual: bool) -> Floats:
        """Whole rows and columns cost one Hadamard product."""
        other = self._dual if dual else self._primal
        # From one preview to the next only the sources change.
        known = self._detector_products.get(dual)
        if known is None or not np.array_equal(known[0], pattern.detectors):
            known = pattern.detectors, _product(self._primal[0], other[0], pattern.detectors)
            self._detector_products[dual] = known
        inner = _product(self._primal[1], other[1], pattern.sources)
        inner *= known[1]
        return np.asarray(reduced.mixing.T @ inner @ reduced.mixing)

    def _pair_sum(self, scales: Floats | Bools, dual: bool) -> Floats:
        pairs = np.flatnonzero(scales)

        def summand(part: slice) -> Floats:
            factors = scales.flat[pairs[part]][:, None]
            first = self._columns(pairs[part]) * factors
            second = self._columns(pairs[part], dual) * factors if dual else first
            return np.asarray(first.T @ second)

        zero = np.zeros((self._model.reduced.rank,) * 2)
        return zero + summed(summand, blocks(len(pairs), 1024))

    def _columns(self, pairs: Ints, dual: bool = False) -> Floats:
        reduced = self._model.reduced
        sources, detectors = np.divmod(pairs, len(self._rules.detector_modes))
        if isinstance(reduced, ReducedPairs):
            return reduced.projection[detectors, sources]
        at_detectors, at_sources = self._dual if dual else self._primal
        return np.asarray((at_detectors[detectors] * at_sources[sources]) @ reduced.mixing)

    @cached_property
    def _primal(self) -> tuple[Floats, Floats]:
        """The model's terms at each detector (detectors, r) and each source (sources, r)."""
        return self._terms(self._rules.detector_modes, self._rules.source_modes)

    @cached_property
    def _dual(self) -> tuple[Floats, Floats]:
        model, rules = self._model, self._rules
        return self._terms(
            rules.detector_modes if model.detector_duals is None else model.detector_duals,
            rules.source_modes if model.source_duals is None else model.source_duals,
        )

    def _terms(self, detectors: Floats, sources: Floats) -> tuple[Floats, Floats]:
        reduced = self._model.reduced
        assert isinstance(reduced, Reduced)
        return detectors @ reduced.detector_terms.T, sources @ reduced.source_terms.T


def _product(first: Floats, second: Floats, rows: Bools | Ints) -> Floats:
    """firstᵀ second over these rows. NumPy halves the work if it sees one array twice."""
    part = first[rows]
    return part.T @ (part if second is first else second[rows])
