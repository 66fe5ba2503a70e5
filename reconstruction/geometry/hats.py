"""Smooth functions on a mesh, as multilinear hat functions on a coarse lattice."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist

from reconstruction.core.arrays import Floats
from reconstruction.geometry.mesh import Mesh


@dataclass(frozen=True)
class HatBasis:
    """The hat functions of those `knots` of a cubic lattice whose hats reach into a mesh.

    `values` (nodes, knots) holds them at the mesh's nodes, where they add up to 1.
    """

    spacing: float
    knots: Floats
    values: csr_array

    @classmethod
    def on(cls, mesh: Mesh, spacing: float) -> "HatBasis":
        nodes = np.flatnonzero(mesh.used)
        points = mesh.points[nodes]
        low, high = points.min(axis=0), points.max(axis=0)
        cells = np.floor((high - low) / spacing).astype(int) + 1
        origin = (low + high - cells * spacing) / 2
        steps = (points - origin) / spacing
        first = np.clip(np.floor(steps).astype(int), 0, cells - 1)
        fractions = steps - first
        corners = np.array(list(product((0, 1), repeat=mesh.dimension)))
        weights = np.where(corners[:, None], fractions, 1 - fractions).prod(axis=2)
        places = np.ravel_multi_index(tuple((first + corners[:, None]).T), cells + 1).T
        touched = weights > 0
        kept, columns = np.unique(places[touched], return_inverse=True)
        rows = np.broadcast_to(nodes, weights.shape)[touched]
        values = csr_array((weights[touched], (rows, columns)), (len(mesh.points), len(kept)))
        knots = origin + spacing * np.column_stack(np.unravel_index(kept, cells + 1))
        return cls(spacing, knots, values)

    def correlations(self, length: float) -> Floats:
        """Between the knots, of a random field with a Gaussian correlation over `length`."""
        return np.asarray(np.exp(-cdist(self.knots, self.knots, "sqeuclidean") / (2 * length**2)))
