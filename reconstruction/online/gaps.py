"""The Gram matrix of the reduced basis over the valid pairs.

A pair's column p of Q_N is its share in the N coordinates. A scan with gaps has the coordinates
G Σ y instead of Σ y, where G sums p pᵀ over the valid pairs.
"""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from reconstruction.core.arrays import Bools, Floats, Ints, blocks
from reconstruction.core.products import congruence, product
from reconstruction.core.threads import in_parallel, summed
from reconstruction.model.compressed_scan import CompressedScan
from reconstruction.model.compression import Compression
from reconstruction.model.model import Model
from reconstruction.model.reduced import Reduced, ReducedPairs

_REMEMBERED_BYTES = 32 << 20
_COARSE = 5e-3


@dataclass(frozen=True)
class Pattern:
    """The valid pairs of a scan: the linked ones of these detectors and sources, less the `holes`.

    `detectors` has a row for each view. A hole is numbered source × (number of detectors) +
    detector.
    """

    detectors: Bools
    sources: Ints
    holes: Ints

    @classmethod
    def of(cls, compressed: CompressedScan, compression: Compression) -> "Pattern":
        rules = compression.preprocessing
        detectors, sources = (
            rules.live_detectors,
            np.flatnonzero(rules.live_sources & compressed.seen),
        )
        # A channel that gives nothing but zeros, while others give light, is dead.
        if compressed.lit.any():
            sources = sources[compressed.energy[sources] > 0]
            tried = detectors[np.unique(rules.view_of(sources))].any(axis=0)
            detectors = detectors & (compressed.lit | ~tried)
        holes: Ints = np.empty(0, int)
        if compressed.missing is not None:
            bits = np.zeros_like(compressed.missing)
            in_use = np.packbits(detectors, axis=1)[rules.view_of(sources)]
            bits[sources] = compressed.missing[sources] & in_use
            holes = np.flatnonzero(np.unpackbits(bits, axis=1, count=len(compressed.lit)))
        return cls(detectors, sources, holes)

    @cached_property
    def key(self) -> bytes:
        state = hashlib.blake2b(self.detectors.tobytes())
        state.update(hashlib.blake2b(self.sources.tobytes()).digest())
        state.update(self.holes.tobytes())
        return state.digest()

    def without_holes(self) -> "Pattern":
        return Pattern(self.detectors, self.sources, self.holes[:0])

    def crossings(self, compression: Compression) -> Bools:
        """All pairs of these sources with these detectors, sources × detectors."""
        table = np.zeros(compression.space.shape, bool)
        table[self.sources] = self.detectors[compression.space.view_of(self.sources)]
        return table

    def counted(self, compression: Compression) -> Bools:
        """The valid pairs, sources × detectors."""
        counted = self.crossings(compression) & compression.preprocessing.measured
        counted.flat[self.holes] = False
        return counted


class PairColumns:
    """Columns of Q_N and their sums. With `dual`, the second factor of each sum is S-dual."""

    def __init__(self, model: Model) -> None:
        self._reduced, self._compression = model.reduced, model.compression
        self._space = model.compression.space
        self._remembered: dict[int, Floats] = {}
        self._last_kernel: tuple[object, Floats] | None = None
        self._so_far: tuple[Pattern, Floats] | None = None
        # A preview of a model this coarse does not show the rounding errors of float32.
        coarse = model.certificate.tolerance >= _COARSE * model.certificate.operator_norm
        self._preview_type: type[np.floating] = np.float32 if coarse else np.float64

    def remembered(self, pairs: Ints) -> Floats:
        """The columns of these pairs, as rows. Those of recent scans and previews are kept."""
        wanted, rank = pairs.tolist(), self._reduced.rank
        fresh = np.array([pair for pair in wanted if pair not in self._remembered], int)
        # Pairs of one detector share most of the work.
        fresh = fresh[np.argsort(fresh % self._space.shape[1], kind="stable")]
        parts = [fresh[part] for part in blocks(len(fresh), 128)]
        for part, columns in zip(parts, in_parallel(self._columns, parts), strict=True):
            self._remembered.update(zip(part.tolist(), map(np.copy, columns), strict=True))
        found = {pair: self._remembered.pop(pair) for pair in wanted}
        self._remembered |= found
        excess = len(self._remembered) - max(_REMEMBERED_BYTES // (8 * rank), len(found))
        for pair in list(self._remembered)[: max(excess, 0)]:
            del self._remembered[pair]
        return np.array(list(found.values())).reshape(len(found), rank)

    @cached_property
    def in_operator(self) -> Bools:
        """The pairs of the reduced operator, sources × detectors. Their G is the identity."""
        return np.broadcast_to(self._space.weights() != 0, self._space.shape)

    def gram(self, pattern: Pattern, *, dual: bool = False) -> Floats:
        """G, by the cheapest of three routes."""
        counted, reduced, space = pattern.counted(self._compression), self._reduced, self._space
        if space.euclidean and not space.orthonormal:
            return self._pair_sum(counted * space.fit_weights(), dual)
        absent = self.in_operator & ~counted
        few = isinstance(reduced, ReducedPairs) or absent.sum() < 2 * reduced.rank
        if space.orthonormal and few and absent.sum() < counted.sum():
            return np.eye(reduced.rank) - self._pair_sum(absent, dual)
        scattered = pattern.crossings(self._compression) & ~counted
        if isinstance(reduced, ReducedPairs) or scattered.sum() > counted.sum():
            return self._pair_sum(counted, dual)
        return self._crossings_sum(pattern, reduced, dual) - self._pair_sum(scattered, dual)

    def running_gram(self, pattern: Pattern) -> Floats:
        """G for a preview. Only the sources that are new since the last are added."""
        reduced, pairs = self._reduced, pattern.crossings(self._compression)
        if (
            isinstance(reduced, ReducedPairs)
            or (pairs > self._compression.preprocessing.measured).any()
        ):
            return self.gram(pattern)
        earlier, gram = self._so_far or (pattern, None)
        same_detectors = np.array_equal(earlier.detectors, pattern.detectors)
        new = pattern
        if gram is not None and same_detectors and np.isin(earlier.sources, pattern.sources).all():
            new = replace(pattern, sources=np.setdiff1d(pattern.sources, earlier.sources))
        else:
            gram = np.zeros((reduced.rank,) * 2)
        gram = gram + self._crossings_sum(new, reduced, False, self._preview_type)
        self._so_far = pattern, gram
        holes = self.remembered(pattern.holes).astype(self._preview_type)
        return np.asarray(gram - holes.T @ holes)

    def _crossings_sum(
        self, pattern: Pattern, reduced: Reduced, dual: bool, dtype: type[np.floating] = np.float64
    ) -> Floats:
        """Whole rows and columns cost one Hadamard product for each view."""
        space, count = self._space, len(reduced.mixing)
        inner: Floats = np.zeros((count, count), dtype)
        views = space.view_of(pattern.sources)
        for view in np.unique(views):
            detector_terms, source_terms = reduced.terms[view]
            # From one preview to the next only the sources change.
            key = view, dual, dtype, pattern.detectors[view].tobytes()
            if self._last_kernel is None or self._last_kernel[0] != key:
                live = space.blocks[view].detectors.start + np.flatnonzero(pattern.detectors[view])
                self._last_kernel = key, self._kernel(1, live, detector_terms, dual, dtype)
            kernel = self._kernel(0, pattern.sources[views == view], source_terms, dual, dtype)
            kernel *= self._last_kernel[1]
            inner += kernel
        mixing = reduced.mixing.astype(dtype, copy=False)
        if dual:
            return product(mixing.T, product(inner, mixing))
        return congruence(inner, mixing).astype(float, copy=False)

    def _kernel(
        self, side: int, optodes: Ints, terms: Floats, dual: bool, dtype: type[np.floating]
    ) -> Floats:
        """The inner products of the terms, over these sources (side 0) or detectors."""
        modes, others = (self._space.bases(dual=flag)[side][optodes] for flag in (False, dual))
        if len(optodes) >= modes.shape[1]:
            left, right = product(terms, modes.T @ others), terms
        else:
            left, right = terms @ modes.T, terms @ others.T
        return product(left.astype(dtype, copy=False), right.astype(dtype, copy=False).T)

    def _pair_sum(self, scales: Floats | Bools, dual: bool) -> Floats:
        pairs = np.flatnonzero(scales)

        def summand(part: slice) -> Floats:
            factors = scales.flat[pairs[part]][:, None]
            first = self._columns(pairs[part]) * factors
            second = self._columns(pairs[part], dual) * factors if dual else first
            return np.asarray(first.T @ second)

        zero = np.zeros((self._reduced.rank,) * 2)
        return zero + summed(summand, blocks(len(pairs), 1024))

    def _columns(self, pairs: Ints, dual: bool = False) -> Floats:
        reduced, space = self._reduced, self._space
        sources, detectors = np.divmod(pairs, space.shape[1])
        if isinstance(reduced, ReducedPairs):
            return reduced.projection[detectors, sources]
        source_modes, detector_modes = space.bases(dual=dual)
        overlaps = np.empty((len(pairs), len(reduced.mixing)))
        views = space.view_of(sources)
        for view in np.unique(views):
            detector_terms, source_terms = reduced.terms[view]
            here, of_view = views == view, detector_modes[space.blocks[view].detectors]
            overlaps[here] = _at(of_view, detectors[here], detector_terms)
            overlaps[here] *= _at(source_modes, sources[here], source_terms)
        return np.asarray(overlaps @ reduced.mixing)


def _at(modes: Floats, optodes: Ints, terms: Floats) -> Floats:
    """The value of each term at each of these optodes, which may repeat."""
    distinct, places = np.unique(optodes, return_inverse=True)
    return np.asarray((modes[distinct] @ terms.T)[places])
