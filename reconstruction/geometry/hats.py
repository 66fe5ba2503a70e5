"""Smooth functions on a mesh, as multilinear hat functions on a coarse lattice."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from reconstruction.core.arrays import Floats
from reconstruction.geometry.mesh import Mesh


@dataclass(frozen=True)
class HatBasis:
    """The hat functions of those `knots` of a cubic lattice whose hats reach into a mesh.

    `values` (nodes, knots) holds them at the mesh's nodes, where they add up to 1. Stored files
    hold values at the knots, so the knots of a mesh and a spacing must never change.
    """

    spacing: float
    knots: Floats
    values: csr_array

    @classmethod
    def on(cls, mesh: Mesh, spacing: float) -> "HatBasis":
        nodes = np.flatnonzero(mesh.used)
        points = mesh.points[nodes]
        low, high = points.min(axis=0), points.max(axis=0)
        cells = np.maximum(np.ceil((high - low) / spacing).astype(int), 1)
        origin = (low + high - cells * spacing) / 2
        steps = (points - origin) / spacing
        first = np.clip(np.floor(steps).astype(int), 0, cells - 1)
        fractions = np.clip(steps - first, 0, 1)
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

    def smoothing(self) -> Floats:
        """The matrix that makes a smooth random field at the knots out of white noise.

        The field has a variance of 1, and a Gaussian correlation over one `spacing`.
        """
        kernel = self.correlations(self.spacing / 2**0.5)
        return np.asarray(kernel / np.linalg.norm(kernel, axis=1, keepdims=True))

    def differences(self) -> csr_array:
        """The matrix (edges, knots) of differences along the lattice's edges, up each axis."""
        edges = KDTree(self.knots).query_pairs(1.01 * self.spacing, output_type="ndarray")
        places = np.repeat(np.arange(len(edges)), 2), edges.ravel()
        return csr_array((np.tile([-1.0, 1.0], len(edges)), places), (len(edges), len(self.knots)))

    def slopes(self) -> list[csr_array]:
        """For each axis, the matrix of central differences at the knots."""
        differences = self.differences()
        along = (differences @ self.knots > self.spacing / 2).T
        return [csr_array(abs(differences[edges]).T @ differences[edges] / 2) for edges in along]
