"""The unreduced T from stored fields of both sides, in the form that is quickest to apply.

Within a small patch of the body, the light of many optodes is that of a few mixtures. By Schur,
dropping a part Ũ of it costs at most ‖diag(√ω |v|) Ũ‖, and the squared costs of the patches add up.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from reconstruction.core.arrays import Floats, Ints, blocks, squared_rows
from reconstruction.core.threads import for_each, in_parallel, summed

_NODES = 512


@dataclass(frozen=True)
class _Patch:
    """At these `nodes`, the light of the fewer optodes is `fields` @ `mixtures`."""

    nodes: Ints
    fields: Floats
    mixtures: Floats


class PatchedOperator:
    """One view's T, from the fields (nodes, optodes) of the side with `fewer` and with `more`.

    Under the nodes' `weights` ω, it errs by at most `share` of √(trace T*T), apart from rounding.
    """

    def __init__(
        self,
        fewer: Floats,
        more: Floats,
        fewer_are_sources: bool,
        points: Floats,
        weights: Floats,
        share: float,
    ) -> None:
        self._more, self._fewer_are_sources = more, fewer_are_sources
        scale = weights * squared_rows(more)
        order = KDTree(points).indices
        parts = [order[part] for part in blocks(len(order), _NODES)]
        allowed = share**2 * (scale @ squared_rows(fewer)) / len(parts)

        def patch(nodes: Ints) -> _Patch:
            light = fewer[nodes].astype(float)
            values, vectors = np.linalg.eigh(light.T @ (scale[nodes, None] * light))
            kept = vectors[:, values > allowed]
            return _Patch(nodes, (light @ kept).astype(fewer.dtype), kept.T.astype(fewer.dtype))

        self._patches = list(in_parallel(patch, parts))

    def __call__(self, density: Floats) -> list[Floats]:
        """Vᵀ diag(density) U, as a list of one."""
        size = np.abs(density).max()
        rounded = (density / size).astype(self._more.dtype)

        def crossed(patch: _Patch) -> Floats:
            weighted = rounded[patch.nodes, None] * patch.fields
            return np.asarray(patch.mixtures.T @ (weighted.T @ self._more[patch.nodes]))

        data = np.multiply(summed(crossed, self._patches), size, dtype=float)
        return [data.T if self._fewer_are_sources else data]

    def adjoint(self, data: Sequence[Floats]) -> Floats:
        size = np.abs(data[0]).max() or 1.0
        readings = data[0] if self._fewer_are_sources else data[0].T
        rounded, image = (readings / size).astype(self._more.dtype), np.empty(len(self._more))

        def fill(patch: _Patch) -> None:
            light = self._more[patch.nodes] @ (rounded @ patch.mixtures.T)
            image[patch.nodes] = np.vecdot(light, patch.fields)

        for_each(fill, self._patches)
        return np.asarray(size * image)
