"""Light in the body as a function of its absorption: on a coarse lattice, and on the mesh."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array, hstack

from reconstruction.core.arrays import Floats, blocks
from reconstruction.core.memory import Memory
from reconstruction.core.threads import in_parallel
from reconstruction.forward.assembly import system_matrix
from reconstruction.forward.dissection import Dissection
from reconstruction.forward.multifrontal import Factor
from reconstruction.forward.optics import Medium
from reconstruction.geometry.hats import HatBasis
from reconstruction.geometry.mesh import Mesh
from reconstruction.geometry.surface import Surface

_COARSE_CUBES = 2600
_MAP_CUBES, _FINEST_MAP = 200, 5.0  # mm: diffuse light shows no finer detail
_FADING = 0.7  # light may fade by e^-0.7 from knot to knot


@dataclass(frozen=True)
class Diffusion:
    """A factorised system, for light that is a sum of the columns of `basis` (nodes, n)."""

    basis: csr_array
    factor: Factor

    def fields(self, loads: csr_array) -> Floats:
        """The coefficients (n, optodes) of the light of `loads` (nodes, optodes)."""
        reduced = csr_array(self.basis.T @ loads)
        touched, every = np.flatnonzero(np.diff(reduced.indptr)), np.arange(reduced.shape[0])
        dense, reach = reduced[touched].toarray(), self.factor.reach(touched)

        def solve(columns: slice) -> Floats:
            return self.factor.solve(dense[:, columns], touched, every, reach)

        count = loads.shape[1]
        return np.hstack(list(in_parallel(solve, blocks(count, min(max(count // 2, 32), 128)))))

    def read(self, loads: csr_array, fields: Floats) -> Floats:
        """What the optodes with these loads read of the fields, (optodes, fields)."""
        return np.asarray(csr_array(loads.T @ self.basis, dtype=fields.dtype) @ fields)


class Body:
    """A medium whose μa is a sum of `parts`, each times a factor, times a smooth map.

    Its unknowns are logarithms: of a common factor, of each part's, and of the map at its knots.
    `grain` is the spacing of the coarse system.
    """

    def __init__(
        self, surface: Surface, medium: Medium, parts: list[Floats], memory: Memory
    ) -> None:
        self.surface, self.medium, self.parts, self._memory = surface, medium, parts, memory
        mesh = surface.mesh
        self.hats = HatBasis.on(mesh, max(_FINEST_MAP, cube_side(mesh, _MAP_CUBES)))
        # The precision of a map whose logarithm has a variance of 1, correlated over a spacing.
        self.smoothness = np.linalg.inv(self.hats.correlations(self.hats.spacing))
        self.depth = float(np.median(medium.depth))
        self.own, self.map = slice(1, 1 + len(parts)), slice(1 + len(parts), None)
        self.unknowns = 1 + len(parts) + len(self.hats.knots)
        self._masses = np.column_stack([lumped(mesh, part) for part in parts])
        self._scattered = lumped(mesh, 1 / medium.depth) + 1e-300
        self._matrix = system_matrix(surface, *medium.coefficients)

        fading = np.sqrt(np.median(medium.mu / medium.kappa))
        self.grain = cube_side(mesh, _COARSE_CUBES)
        self.grain /= max(self.grain * fading / _FADING, 1)
        self._basis: csr_array | None = None
        # A mesh with few nodes is coarse enough.
        if self.grain > 1.5 * (cell := cube_side(mesh, len(mesh.points))):
            self._basis = HatBasis.on(mesh, self.grain).values
        else:
            self.grain = cell
        self.largest_part = int(np.argmax([lumped(mesh, np.sign(part)).sum() for part in parts]))

    def systems(self, logs: Floats, *, exact: bool) -> tuple[Diffusion, Diffusion | None]:
        """The coarse system, and the exact one if it is wanted or costs no more."""
        if self._basis is None:
            return (system := self._exact(logs)), system
        return self._coarse(logs, self._basis), self._exact(logs) if exact else None

    def _exact(self, logs: Floats) -> Diffusion:
        """The finite element model that a build would make."""
        mesh = self.surface.mesh
        factors = np.exp(logs[0] + logs[self.own])
        mua = sum(factor * part for factor, part in zip(factors, self.parts, strict=True))
        mua = mua * np.exp(self.hats.values @ logs[self.map])[mesh.cells]
        matrix = system_matrix(self.surface, *self.medium.absorbing(mua).coefficients)
        return _factorised(eye_array(len(mesh.points), format="csr"), matrix, self._mesh_order)

    def _coarse(self, logs: Floats, basis: csr_array) -> Diffusion:
        """The Galerkin projection on a lattice, which keeps the body's shape and its organs."""
        start, order = self._coarse_start
        absorbed = self._absorbed(logs).sum(axis=1)
        gained = absorbed * self._slowing(absorbed) - self._masses.sum(axis=1)
        matrix = start + basis.T @ (diags_array(gained) @ basis)
        return _factorised(basis, csr_array(matrix), order)

    def absorbers(self, logs: Floats) -> csr_array:
        """For each unknown, the change of ∫μa over each piece of the body, (unknowns, pieces)."""
        absorbed = self._absorbed(logs)
        absorbed *= self._slowing(2 * absorbed.sum(axis=1))[:, None]
        whole = absorbed.sum(axis=1, keepdims=True)
        by_node = hstack([csr_array(whole), csr_array(absorbed), self.hats.values * whole])
        return csr_array(by_node.T @ self._pieces, dtype=np.float32)

    def in_pieces(self, fields: Floats) -> Floats:
        """The means of coarse fields over the pieces."""
        return np.asarray(self._averaging @ fields)

    def _absorbed(self, logs: Floats) -> Floats:
        """Each node's share of ∫μa, (nodes, parts)."""
        factors = logs[0] + logs[self.own] + (self.hats.values @ logs[self.map])[:, None]
        return np.asarray(self._masses * np.exp(factors))

    def _slowing(self, absorbed: Floats) -> Floats:
        """The given κ over that with this absorption. Light fades alike if μa takes this factor."""
        return np.asarray(
            (self._scattered + absorbed) / (self._scattered + self._masses.sum(axis=1))
        )

    @cached_property
    def _pieces(self) -> csr_array:
        """Which piece each node lies in. They are the eighths of the map's cubes."""
        points = self.surface.mesh.points
        places = np.floor(2 * (points - self.hats.knots[0]) / self.hats.spacing).astype(int)
        places -= places.min(axis=0)
        keys = np.ravel_multi_index(tuple(places.T), places.max(axis=0) + 1)
        pieces = np.unique(keys, return_inverse=True)[1]
        return csr_array((np.ones(len(points)), (np.arange(len(points)), pieces)))

    @cached_property
    def _averaging(self) -> csr_array:
        volumes = self._pieces.T @ diags_array(self.surface.mesh.lumped_mass)
        means = diags_array(1 / np.maximum(volumes.sum(axis=1), 1e-300)) @ volumes
        return csr_array(means if self._basis is None else means @ self._basis, dtype=np.float32)

    @cached_property
    def _coarse_start(self) -> tuple[csr_array, Dissection]:
        assert self._basis is not None
        matrix = csr_array(self._basis.T @ self._matrix @ self._basis)
        # Hats that barely reach into the body are not independent there.
        matrix = csr_array(matrix + diags_array(1e-5 * matrix.diagonal() + 1e-8 * matrix.max()))
        centres = self._basis.T @ self.surface.mesh.points / self._basis.sum(axis=0)[:, None]
        return matrix, Dissection(centres, abs(matrix))

    @cached_property
    def _mesh_order(self) -> Dissection:
        order = Dissection(self.surface.mesh.points, abs(self._matrix))
        size = order.factor_bytes + order.scratch_bytes
        self._memory.require(size, "factorising the finite element system", "Use a coarser mesh.")
        return order


def lumped(mesh: Mesh, at_corners: Floats) -> Floats:
    """Each node's share of the integral of a coefficient."""
    shares = np.broadcast_to(at_corners, mesh.cells.shape) * mesh.volumes[:, None]
    sums = np.bincount(mesh.cells.ravel(), shares.ravel(), len(mesh.points))
    return np.asarray(sums / mesh.cells.shape[1])


def cube_side(mesh: Mesh, cubes: int) -> float:
    """That of so many cubes with the body's volume."""
    return float((mesh.volumes.sum() / cubes) ** (1 / 3))


def _factorised(basis: csr_array, matrix: csr_array, order: Dissection) -> Diffusion:
    return Diffusion(basis, Factor(matrix, order).in_single_precision(in_place=True))
