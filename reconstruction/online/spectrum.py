"""Bring the fit of a scan, whole or with gaps, into diagonal form.

A whole scan is diagonal as it stands. With gaps, the compressed data are G Σ y instead of Σ y,
where G sums p pᵀ over the pairs that count and p is a pair's column of Q_N. One N × N
decomposition restores the diagonal form, and is kept while the gaps stay the same.
"""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from reconstruction.core.arrays import Bools, Floats, Ints, blocks
from reconstruction.core.errors import FluostreamError
from reconstruction.core.threads import summed
from reconstruction.model.model import Model
from reconstruction.model.tally import Tally


@dataclass(frozen=True)
class Spectrum:
    """The misfit is Σ (values · z - data)² + `outside`, with y = `rotation` @ z.

    Unit white noise on the readings gives `data` the variances `noise_shape`, and `outside` the
    mean `freedom`. A rotation of None is the identity.
    """

    values: Floats
    data: Floats
    noise_shape: Floats
    outside: float
    freedom: float
    rotation: Floats | None
    pairs: int

    def rotated(self, z: Floats) -> Floats:
        return z if self.rotation is None else self.rotation @ z


@dataclass(frozen=True)
class _Form:
    values: Floats
    noise_shape: Floats
    pairs: int
    analysis: Floats | None = None
    rotation: Floats | None = None


@dataclass(frozen=True)
class _Pattern:
    """The pairs that count: these detectors × these sources, less the holes of each source."""

    detectors: Bools
    sources: Ints
    missing: NDArray[np.uint8] | None  # packed, as in a tally

    @cached_property
    def key(self) -> bytes:
        parts = (self.detectors, self.sources, self.missing)
        return hashlib.blake2b(b"".join(p.tobytes() for p in parts if p is not None)).digest()


class Analyser:
    """Makes the `Spectrum` of a tally. One thread at a time may use it."""

    def __init__(self, model: Model) -> None:
        self._model, self._rules = model, model.compression
        self._euclidean = model.source_duals is None and model.detector_duals is None
        self._forms: dict[bytes, _Form] = {}
        self._detector_products: dict[bool, tuple[Bools, Floats]] = {}

    def __call__(self, tally: Tally) -> Spectrum:
        pattern = self._pattern(tally)
        form = self._forms.pop(pattern.key, None) or self._decompose(pattern)
        # Two are kept, so that one odd scan does not cost the usual form.
        self._forms = {**dict(list(self._forms.items())[-1:]), pattern.key: form}
        data = self._model.reduced.coordinates(tally.matrix)
        if form.analysis is not None:
            data = form.analysis @ data
        if self._euclidean:
            total, freedom = tally.energy.sum(), float(form.pairs - len(data))
        elif form.analysis is None:
            total = np.square(tally.matrix).sum()
            freedom = self._noise_in_matrix - float(form.noise_shape.sum())
        else:
            total, freedom = 0.0, 0.0
        outside = max(float(total - data @ data), 0.0)
        return Spectrum(
            form.values, data, form.noise_shape, outside, freedom, form.rotation, form.pairs
        )

    def _pattern(self, tally: Tally) -> _Pattern:
        detectors, sources = self._rules.live_detectors, self._rules.live_sources & tally.seen
        # A channel that gives nothing but zeros, while others give light, is dead.
        if tally.lit.any():
            detectors, sources = detectors & tally.lit, sources & (tally.energy > 0)
        missing = None if tally.missing is None else tally.missing[sources] & np.packbits(detectors)
        holes = missing is not None and missing.any()
        return _Pattern(detectors, np.flatnonzero(sources), missing if holes else None)

    def _holes(self, pattern: _Pattern) -> Bools | None:
        holes = None
        if pattern.missing is not None:
            holes = np.unpackbits(pattern.missing, axis=1, count=len(pattern.detectors)).view(bool)
        if self._rules.links is not None:
            holes = ~self._rules.links[pattern.sources] | (False if holes is None else holes)
        return None if holes is None else holes & pattern.detectors

    def _decompose(self, pattern: _Pattern) -> _Form:
        holes, values = self._holes(pattern), self._model.singular_values
        pairs = int(pattern.detectors.sum()) * len(pattern.sources)
        pairs -= 0 if holes is None else int(holes.sum())
        if not pairs:
            raise FluostreamError("The scan holds no usable reading.")
        whole = pairs == np.prod(self._model.shape) and not self._rules.born_weights
        if whole and self._euclidean:
            return _Form(values, np.ones(len(values)), pairs)
        gram = self._gram(pattern, holes, self._primal)
        if whole:
            return _Form(values, np.diag(gram).copy(), pairs)
        if self._euclidean:
            squares, vectors = np.linalg.eigh(values[:, None] * gram * values)
            keep = np.flatnonzero(squares > 1e-14 * squares[-1])[::-1][:pairs]
            roots, vectors = np.sqrt(squares[keep]), np.ascontiguousarray(vectors[:, keep])
            return _Form(
                roots, np.ones(len(keep)), pairs, (values[:, None] * vectors / roots).T, vectors
            )
        # In an H¹ norm, leaving pairs out is no orthogonal projection: fit G Σ y to the data.
        left, roots, right = np.linalg.svd(self._gram(pattern, holes, self._dual) * values)
        keep = np.flatnonzero(roots > 1e-7 * roots[0])
        left = left[:, keep]
        noise = np.maximum(np.vecdot(left.T @ gram, left.T), 1e-12 * np.diag(gram).max())
        return _Form(roots[keep], noise, pairs, left.T, right[keep].T)

    @cached_property
    def _noise_in_matrix(self) -> float:
        """The mean of ‖M_KK‖² for unit white noise."""
        modes = self._rules.source_modes, self._rules.detector_modes
        return float(np.prod([np.vdot(q, q) for q in modes]))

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
        return detectors @ reduced.detector_terms.T, sources @ reduced.source_terms.T

    def _gram(self, pattern: _Pattern, holes: Bools | None, other: tuple[Floats, Floats]) -> Floats:
        """Σ p qᵀ over the pairs that count, where q is made from the terms `other`."""
        sources, detectors = pattern.sources, pattern.detectors
        counted = detectors if holes is None else detectors & ~holes
        if self._rules.born_weights:
            return self._pair_sum(counted * self._rules.pair_scales(sources), sources, other)
        if holes is not None and holes.sum() > counted.sum():
            return self._pair_sum(counted, sources, other)
        # Whole rows and columns cost one Hadamard product; only the holes go pair by pair.
        # From one preview to the next only the sources change.
        symmetric, mixing = other is self._primal, self._model.reduced.mixing
        known = self._detector_products.get(symmetric)
        if known is None or not np.array_equal(known[0], detectors):
            known = detectors, _product(self._primal[0], other[0], detectors)
            self._detector_products[symmetric] = known
        inner = _product(self._primal[1], other[1], sources)
        inner *= known[1]
        gram = mixing.T @ inner @ mixing
        return gram if holes is None else gram - self._pair_sum(holes, sources, other)

    def _pair_sum(
        self, scales: Floats | Bools, sources: Ints, other: tuple[Floats, Floats]
    ) -> Floats:
        mixing = self._model.reduced.mixing
        rows, detectors = np.nonzero(scales)

        def columns(terms: tuple[Floats, Floats], part: slice) -> Floats:
            products = terms[0][detectors[part]] * terms[1][sources[rows[part]]]
            return products @ mixing * scales[rows[part], detectors[part], None]

        def summand(part: slice) -> Floats:
            first = columns(self._primal, part)
            return first.T @ (first if other is self._primal else columns(other, part))

        zero = np.zeros((mixing.shape[1],) * 2)
        return zero + summed(summand, blocks(len(rows), 1024))


def _product(first: Floats, second: Floats, rows: Bools | Ints) -> Floats:
    """firstᵀ second over these rows. NumPy halves the work if it sees one array twice."""
    part = first[rows]
    return part.T @ (part if second is first else second[rows])
