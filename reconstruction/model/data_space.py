"""The forms in which weighted readings are accumulated. They need NumPy alone.

A table of pairs is sources × detectors, with the sources of all views in turn. Each view is a block
of the operator with a matrix of its own, and M_KK is those matrices side by side.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from reconstruction.core.arrays import Floats, Ints, Rows, blocks, digest, squared_rows
from reconstruction.model.compressed_scan import CompressedScan
from reconstruction.model.preprocessing import RatioRule


@dataclass(frozen=True)
class Block:
    """One view's places: among all `sources`, all `detectors`, and the `columns` of M_KK."""

    sources: slice
    detectors: slice
    columns: slice


@dataclass(frozen=True, kw_only=True)
class DataSpace:
    """The tensor form: a view's matrix is Q_mᵀ (W ∘ M) Q_x, for weights W that factor.

    The modes Q_x (sources, K) and Q_m (detectors, K), the duals and the weights hold the views in
    turn. The duals are S·Q for optodes with an inner product S. A weight of zero takes a pair out
    of the operator. `weighting` is the name of the weights.
    """

    source_modes: Floats
    detector_modes: Floats
    view_count: int = 1
    weighting: str = "uniform"
    source_weights: Floats | None = None
    detector_weights: Floats | None = None
    source_duals: Floats | None = None
    detector_duals: Floats | None = None

    ratio_rule: ClassVar[RatioRule] = "frame"

    @property
    def shape(self) -> tuple[int, int]:
        """That of a table of pairs."""
        return len(self.source_modes), len(self.detector_modes) // self.view_count

    @property
    def matrix_shape(self) -> tuple[int, int]:
        return self.detector_modes.shape[1], self.view_count * self.source_modes.shape[1]

    @cached_property
    def blocks(self) -> list[Block]:
        counts = len(self.source_modes), len(self.detector_modes), self.matrix_shape[1]
        return list(map(Block, *(blocks(count, count // self.view_count) for count in counts)))

    @property
    def weighted(self) -> bool:
        return self.detector_weights is not None

    @property
    def euclidean(self) -> bool:
        """Whether the data's norm is the sum of the squares of the weighted readings."""
        return self.source_duals is None and self.detector_duals is None

    @property
    def orthonormal(self) -> bool:
        """Whether the fit's norm is that sum too, so that a whole scan's fit is diagonal."""
        return self.euclidean

    def view_of(self, sources: Ints) -> Ints:
        return sources // (len(self.source_modes) // self.view_count)

    def weights(self, sources: Ints | None = None) -> Floats:
        """W for these sources or for all, (sources, detectors), or ones that broadcast to that."""
        sources = self._or_all(sources)
        if self.detector_weights is None or self.source_weights is None:
            return np.ones((len(sources), 1))
        by_view = self.detector_weights.reshape(self.view_count, -1)
        return np.asarray(self.source_weights[sources, None] * by_view[self.view_of(sources)])

    def fit_weights(self, sources: Ints | None = None) -> Floats:
        """The factor on each pair's misfit, beyond the weights that the operator has."""
        return np.ones((1, 1))

    def accumulate(self, compressed: CompressedScan, sources: Ints, frames: Floats) -> None:
        """Weight these sources' frames, and add them."""
        if self.weighted:
            frames = frames * self.weights(sources)
        compressed.energy[sources] = squared_rows(frames)
        self._add(compressed.matrix, sources, frames)

    def fold(self, table: Floats) -> Floats:
        """M_KK of a table of weighted readings."""
        matrix = np.empty(self.matrix_shape)
        for block in self.blocks:
            in_modes = self.source_modes[block.sources].T @ table[block.sources]
            matrix[:, block.columns] = (in_modes @ self.detector_modes[block.detectors]).T
        return matrix

    def unfold(self, matrix: Floats, *, adjoint: bool = False) -> Floats:
        """The table of weighted readings that an M_KK stands for, or the adjoint of `fold`."""
        sources, detectors = self.bases(dual=not adjoint)
        table = np.empty(self.shape)
        for block in self.blocks:
            by_source = sources[block.sources] @ matrix[:, block.columns].T
            table[block.sources] = by_source @ detectors[block.detectors].T
        return table

    def bases(self, *, dual: bool) -> tuple[Floats, Floats]:
        """The source and the detector modes, or their duals."""
        sources, detectors = (self.source_duals, self.detector_duals) if dual else (None, None)
        return (
            self.source_modes if sources is None else sources,
            self.detector_modes if detectors is None else detectors,
        )

    def fingerprint(self) -> str:
        arrays = self.source_modes, self.detector_modes, self.source_weights, self.detector_weights
        return digest(*(array for array in arrays if array is not None))

    def _add(self, matrix: Floats, sources: Ints, frames: Floats) -> None:
        if self.view_count == 1:
            matrix += (frames @ self.detector_modes).T @ self.source_modes[sources]
            return
        views = self.view_of(sources)
        for view in np.unique(views):
            block, rows = self.blocks[view], views == view
            in_modes = frames[rows] @ self.detector_modes[block.detectors]
            matrix[:, block.columns] += in_modes.T @ self.source_modes[sources[rows]]

    def _or_all(self, sources: Ints | None) -> Ints:
        return np.arange(len(self.source_modes)) if sources is None else sources


@dataclass(frozen=True, kw_only=True)
class TableSpace(DataSpace):
    """The table form, for `pair_weights` that do not factor.

    The modes are identities, so M_KK is W ∘ M itself.
    """

    pair_weights: Rows

    # Such weights make the most of dim pairs, and only the whole scan shows their noise.
    ratio_rule = "scan"

    @property
    def weighted(self) -> bool:
        return True

    def weights(self, sources: Ints | None = None) -> Floats:
        return self.pair_weights[self._or_all(sources)]

    def fold(self, table: Floats) -> Floats:
        return table.T.copy()

    def unfold(self, matrix: Floats, *, adjoint: bool = False) -> Floats:
        return matrix.T.copy()

    def fingerprint(self) -> str:
        return digest(self.source_modes, self.detector_modes, self.weights())

    def _add(self, matrix: Floats, sources: Ints, frames: Floats) -> None:
        matrix[:, sources] = frames.T


@dataclass(frozen=True, kw_only=True)
class LegacyBornSpace(DataSpace):
    """The tensor form with the Born weights of configuration version 1.

    They are 1 / the modelled `light`, and enter the fit but not the reduction. So M_KK holds the
    readings times their squares.
    """

    light: Rows

    # These weights would make the most of the very pairs that hold nothing but noise.
    ratio_rule = "bright"

    @property
    def orthonormal(self) -> bool:
        return False

    def fit_weights(self, sources: Ints | None = None) -> Floats:
        light = self.light[self._or_all(sources)]
        return np.asarray(np.divide(1, light, out=np.zeros_like(light), where=light > 0))

    def accumulate(self, compressed: CompressedScan, sources: Ints, frames: Floats) -> None:
        scales = self.fit_weights(sources)
        frames = frames * (self.weights(sources) * scales)
        compressed.energy[sources] = squared_rows(frames)
        self._add(compressed.matrix, sources, frames * scales)
