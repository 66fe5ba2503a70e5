"""Data that are one outer product in each view, as the readings of a single node are."""

from dataclasses import dataclass

import numpy as np

from reconstruction.core.arrays import Floats, Ints


@dataclass(frozen=True)
class OuterProducts:
    """A list of data. In view b, number s is `v[b][s] ⊗ u[b][s]`."""

    u: list[Floats]
    v: list[Floats]

    def __len__(self) -> int:
        return len(self.u[0])

    def __getitem__(self, chosen: slice | Ints) -> "OuterProducts":
        return OuterProducts([u[chosen] for u in self.u], [v[chosen] for v in self.v])

    @property
    def dtype(self) -> np.dtype[np.floating]:
        return self.u[0].dtype

    def in_double_precision(self) -> "OuterProducts":
        u, v = ([part.astype(float, copy=False) for part in side] for side in (self.u, self.v))
        return OuterProducts(u, v)

    def inner(self, other: "OuterProducts") -> Floats:
        """The inner product of each of these with each of the others: Σ (u·u)(v·v) over views."""
        total: Floats | None = None
        for u, v, other_u, other_v in zip(self.u, self.v, other.u, other.v, strict=True):
            products = u @ other_u.T
            products *= v @ other_v.T
            total = products if total is None else np.add(total, products, out=total)
        assert total is not None
        return total


def padded(views: list[Floats]) -> list[Floats]:
    """Each view's matrix, with columns of zeros up to the width of the widest."""
    width = max(view.shape[1] for view in views)
    return [np.pad(view, ((0, 0), (0, width - view.shape[1]))) for view in views]
