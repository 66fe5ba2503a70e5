"""Bring the fit of a scan, whole or with gaps, into diagonal form.

A whole scan is diagonal as it stands. With gaps one N × N decomposition restores that form, and
is kept while the gaps stay the same. A few scattered holes need none: for a given α, fitting
around them is the same as filling each with what the fit itself predicts there.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from reconstruction.core.arrays import Floats
from reconstruction.core.errors import FluostreamError
from reconstruction.core.products import product
from reconstruction.core.threads import serial_blas
from reconstruction.model.compressed_scan import CompressedScan
from reconstruction.model.model import Model
from reconstruction.online.active_sets import inverse_of
from reconstruction.online.gaps import PairColumns, Pattern
from reconstruction.online.spectrum import Spectrum

_MOST_HOLES = 4  # for each unit of the rank; their columns are held in memory
_LEAST_RANK_TO_FILL = 300  # below it a decomposition takes no longer


@dataclass(frozen=True)
class _Form:
    """A diagonal form. `analysis` takes the coordinates to its data; None is the identity."""

    values: Floats
    noise_shape: Floats
    pairs: int
    analysis: Floats | None = None
    rotation: Floats | None = None


@dataclass(frozen=True)
class FilledSpectrum:
    """A spectrum in which some pairs still count as readings of zero.

    `holes` (h, N) are their columns of Q_N. Of many, the Gram matrix `absent` is kept instead.
    """

    spectrum: Spectrum
    holes: Floats | None = None
    absent: Floats | None = None

    @serial_blas()
    def filled(self, alpha: float) -> Spectrum:
        """The spectrum of a scan without holes, whose Tikhonov image at this α is the same."""
        spectrum = self.spectrum
        kept = spectrum.values / np.sqrt(spectrum.values**2 + alpha)
        if self.absent is not None:
            fitted = kept * _solve_complement(
                kept[:, None] * self.absent * kept, kept * spectrum.data
            )
            added = self.absent @ fitted
            energy = fitted @ added
        elif self.holes is not None:
            damped = self.holes * kept
            guesses = _solve_complement(damped @ damped.T, damped @ (kept * spectrum.data))
            added, energy = guesses @ self.holes, guesses @ guesses
        else:
            return spectrum
        data = spectrum.data + added
        outside = max(spectrum.energy + float(energy - data @ data), 0.0)
        return replace(spectrum, data=data, outside=outside)

    def exact(self) -> Spectrum:
        """The diagonal form of the valid pairs."""
        spectrum = self.spectrum
        absent = self.absent if self.holes is None else self.holes.T @ self.holes
        if absent is None:
            return spectrum
        gram = np.eye(len(spectrum.values)) - absent
        form = _diagonalise(spectrum.values, gram, spectrum.pairs)
        assert form.analysis is not None and form.rotation is not None
        data = form.analysis @ spectrum.data
        return Spectrum(
            values=form.values,
            data=data,
            noise_shape=form.noise_shape,
            outside=max(spectrum.energy - float(data @ data), 0.0),
            freedom=float(form.pairs - len(data)),
            rotation=spectrum.rotated(form.rotation),
            pairs=form.pairs,
        )


class Analyser:
    """The maker of each scan's `FilledSpectrum`. One thread at a time may use it."""

    def __init__(self, model: Model) -> None:
        self._model, self._compression = model, model.compression
        self._space = model.compression.space
        self._columns = PairColumns(model)
        self._forms: dict[bytes, _Form] = {}

    def __call__(
        self, compressed: CompressedScan, *, may_fill: bool = False, running: bool = False
    ) -> FilledSpectrum:
        """Without `may_fill` the spectrum has no holes. A `running` scan is seldom decomposed."""
        pattern = Pattern.of(compressed, self._compression)
        if may_fill and running and (found := self._preview(compressed, pattern)):
            return found
        if not (may_fill and self._can_fill(pattern)):
            return FilledSpectrum(self._spectrum(compressed, self._form(pattern)))
        form = self._form(pattern.without_holes())
        holes = self._columns.remembered(pattern.holes)
        if form.analysis is not None:
            holes = holes @ form.analysis.T
        spectrum = self._spectrum(compressed, replace(form, pairs=form.pairs - len(holes)))
        if 2 * len(holes) > len(form.values):
            return FilledSpectrum(spectrum, absent=product(holes.T, holes))
        return FilledSpectrum(spectrum, holes)

    @serial_blas()
    def _preview(self, compressed: CompressedScan, pattern: Pattern) -> FilledSpectrum | None:
        """The sources that are yet to come as holes, once enough pairs show the noise."""
        values = self._model.singular_values
        counted = pattern.counted(self._compression) & self._columns.in_operator
        pairs = int(np.count_nonzero(counted))
        if not self._space.orthonormal or not _LEAST_RANK_TO_FILL <= len(values) <= pairs / 2:
            return None
        spectrum = self._spectrum(compressed, _Form(values, np.ones(len(values)), pairs))
        absent = np.eye(len(values)) - self._columns.running_gram(pattern)
        return FilledSpectrum(spectrum, absent=absent)

    def anticipate(self, compressed: CompressedScan, *, may_fill: bool) -> None:
        """Do now what the end of this running scan is likely to need."""
        so_far = Pattern.of(compressed, self._compression)
        whole = replace(so_far, sources=np.flatnonzero(self._compression.live_sources))
        self._form(whole.without_holes())
        if may_fill and self._can_fill(whole):
            self._columns.remembered(whole.holes)

    def _can_fill(self, pattern: Pattern) -> bool:
        rank, holes = self._model.reduced.rank, len(pattern.holes)
        pairs = pattern.detectors.sum(axis=1)[self._space.view_of(pattern.sources)].sum()
        few = 0 < holes <= min(_MOST_HOLES * rank, pairs / 20)
        return self._space.orthonormal and rank >= _LEAST_RANK_TO_FILL and bool(few)

    def _spectrum(self, compressed: CompressedScan, form: _Form) -> Spectrum:
        data = self._model.reduced.coordinates(compressed.matrix)
        if form.analysis is not None:
            data = form.analysis @ data
        if self._space.euclidean:
            total, freedom = compressed.energy.sum(), float(form.pairs - len(data))
        elif form.analysis is None:
            total = np.square(compressed.matrix).sum()
            freedom = self._noise_in_matrix - float(form.noise_shape.sum())
        else:
            total, freedom = 0.0, 0.0
        outside = max(float(total - data @ data), 0.0)
        return Spectrum(
            form.values, data, form.noise_shape, outside, freedom, form.rotation, form.pairs
        )

    def _form(self, pattern: Pattern) -> _Form:
        form = self._forms.pop(pattern.key, None) or self._decompose(pattern)
        self._forms[pattern.key] = form
        # Several are kept, so that one odd scan does not cost the usual form.
        if len(self._forms) > 3:
            del self._forms[next(iter(self._forms))]
        return form

    def _decompose(self, pattern: Pattern) -> _Form:
        values = self._model.singular_values
        counted = pattern.counted(self._compression) & self._columns.in_operator
        pairs = int(np.count_nonzero(counted))
        if not pairs:
            raise FluostreamError("The scan holds no usable reading.")
        whole = pairs == np.count_nonzero(self._columns.in_operator)
        if whole and self._space.orthonormal:
            return _Form(values, np.ones(len(values)), pairs)
        gram = self._columns.gram(pattern)
        if self._space.euclidean:
            return _diagonalise(values, gram, pairs)
        if whole:
            return _Form(values, np.diag(gram).copy(), pairs)
        # In an H¹ norm, leaving pairs out is no orthogonal projection: fit G Σ y to the data.
        left, roots, right = np.linalg.svd(self._columns.gram(pattern, dual=True) * values)
        keep = np.flatnonzero(roots > 1e-7 * roots[0])
        left = left[:, keep]
        noise = np.maximum(np.vecdot(left.T @ gram, left.T), 1e-12 * np.diag(gram).max())
        return _Form(roots[keep], noise, pairs, left.T, right[keep].T)

    @cached_property
    def _noise_in_matrix(self) -> float:
        """The mean of ‖M_KK‖² for unit white noise."""
        modes = self._space.bases(dual=False)
        return float(np.prod([np.vdot(q, q) for q in modes]))


def _solve_complement(gram: Floats, right: Floats) -> Floats:
    """(I - gram)⁻¹ right, for a matrix whose eigenvalues are below 1. It is overwritten."""
    np.negative(gram, out=gram)
    gram[np.diag_indices(len(gram))] += 1
    return inverse_of(gram, np.finfo(float).tiny)(right)


def _diagonalise(values: Floats, gram: Floats, pairs: int) -> _Form:
    squares, vectors = np.linalg.eigh(values[:, None] * gram * values)
    keep = np.flatnonzero(squares > 1e-14 * squares[-1])[::-1][:pairs]
    roots = np.sqrt(squares[keep])
    rotation = np.ascontiguousarray(vectors[:, keep])
    analysis = (values[:, None] * rotation / roots).T
    return _Form(roots, np.ones(len(keep)), pairs, analysis, rotation)
