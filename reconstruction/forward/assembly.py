"""P1 finite element matrices: in closed form inside, and with scikit-fem on the surface.

A coefficient is given by its values at the corners of each cell, (cells, corners), or as
(1, 1) when it is constant. That covers optics by node and sharp borders between regions alike.
"""

from math import factorial
from typing import Any

import numpy as np
import skfem
from scipy.sparse import coo_array, csr_array, diags_array
from skfem.helpers import dot, grad

from reconstruction.core.arrays import Floats, Ints, blocks
from reconstruction.core.threads import in_parallel
from reconstruction.geometry.mesh import Mesh
from reconstruction.geometry.surface import Surface

_CELLS_AT_ONCE = 30_000


def _mass(u: Any, v: Any, w: Any) -> Any:
    return w.rho * u * v


def _surface_h1(u: Any, v: Any, w: Any) -> Any:
    return u * v + dot(grad(u), grad(v)) - dot(grad(u), w.n) * dot(grad(v), w.n)


def system_matrix(surface: Surface, kappa: Floats, mu: Floats, rho: Floats) -> csr_array:
    """The matrix of -div(κ grad u) + μu with κ ∂ₙu + ρu on the surface."""
    mesh = surface.mesh
    shape = (len(mesh.points),) * 2

    def assemble(rows: slice) -> coo_array:
        cells = mesh.cells[rows]
        kappas, mus = (v if v.size == 1 else v[rows] for v in (kappa, mu))
        local = _cell_matrices(mesh.points[cells], kappas, mus)
        first, second = np.broadcast_arrays(cells.T[:, None], cells.T[None])
        entries = (local.ravel(), (first.ravel(), second.ravel()))
        return csr_array(entries, shape=shape).tocoo()

    parts = list(in_parallel(assemble, blocks(len(mesh.cells), _CELLS_AT_ONCE)))
    rows, columns, data = (
        np.concatenate([getattr(part, name) for part in parts]) for name in ("row", "col", "data")
    )
    interior = csr_array((data, (rows, columns)), shape=shape)
    # A unit diagonal keeps the matrix definite where no cell uses a node.
    return csr_array(interior + surface_mass(surface, rho) + diags_array(1.0 * ~mesh.used))


def _cell_matrices(corners: Floats, kappa: Floats, mu: Floats) -> Floats:
    """∫ κ ∇φᵢ·∇φⱼ + μ φᵢ φⱼ as (i, j, cells), exactly, for `corners` (cells, corners, axes)."""
    cells, count, dimension = corners.shape
    edges = np.ascontiguousarray((corners[:, 1:] - corners[:, :1]).transpose(1, 2, 0))
    # The gradients of the hat functions, times the determinant of the edges.
    if dimension == 2:
        slopes = np.array([[edges[1, 1], -edges[1, 0]], [-edges[0, 1], edges[0, 0]]])
    else:
        slopes = np.cross(edges[[1, 2, 0]], edges[[2, 0, 1]], axis=1)
    determinant = np.abs((slopes[0] * edges[0]).sum(axis=0))
    slopes = np.concatenate([-slopes.sum(axis=0, keepdims=True), slopes])
    stiffness = np.einsum("iac,jac->ijc", slopes, slopes)
    stiffness *= kappa.mean(axis=1) / (factorial(dimension) * determinant)

    mu = np.broadcast_to(mu, (cells, count)).T
    mass = mu[:, None] + mu[None] + mu.sum(axis=0)
    mass *= (1 + np.eye(count))[:, :, None] * (determinant / factorial(dimension + 3))
    return np.asarray(stiffness + mass)


def surface_mass(surface: Surface, rho: Floats) -> csr_array:
    """The matrix of ∫ ρ u v over the surface."""
    if rho.size > 1:
        rho = np.take_along_axis(rho[surface.owners], surface.corner_order, axis=1)
    return _on_surface(_mass, surface, {"rho": rho})


def surface_h1(surface: Surface) -> csr_array:
    """The H¹ inner product of the surface nodes' hat functions."""
    return csr_array(_on_surface(_surface_h1, surface, {})[surface.nodes][:, surface.nodes])


def _on_surface(form: Any, surface: Surface, values: dict[str, Floats]) -> csr_array:
    patch = _loose_cells(surface.mesh, surface.cells)
    # Local facet 0 of a cell consists of all its corners but the last.
    basis = skfem.FacetBasis(patch, patch.elem(), facets=patch.t2f[0], intorder=3)
    matrix = csr_array(_assemble(form, basis, surface.mesh, surface.cells, values))
    # Hat functions of inner nodes vanish on the surface; drop the round-off they leave.
    keep = diags_array(1.0 * np.isin(np.arange(matrix.shape[0]), surface.nodes))
    return csr_array(keep @ matrix @ keep)


def _loose_cells(mesh: Mesh, cells: Ints) -> Any:
    """The cells as a scikit-fem mesh in which no two share a node.

    Such patches fit in the cache and spare scikit-fem the topology of the whole mesh.
    """
    kind = skfem.MeshTri if mesh.dimension == 2 else skfem.MeshTet
    points = np.ascontiguousarray(mesh.points[cells.ravel()].T)
    corners = np.ascontiguousarray(np.arange(cells.size, dtype=np.int32).reshape(cells.shape).T)
    return kind(points, corners, sort_t=False, validate=False)


def _assemble(
    form: Any, basis: Any, mesh: Mesh, cells: Ints, values: dict[str, Floats]
) -> coo_array:
    def at_quadrature_points(corners: Floats) -> Any:
        return corners.item() if corners.size == 1 else basis.interpolate(corners.ravel())

    fields = {name: at_quadrature_points(corners) for name, corners in values.items()}
    local = skfem.BilinearForm(form).elemental(basis, **fields)
    nodes, renumbered = np.unique(cells.ravel(), return_inverse=True)
    summed = csr_array((local.data, tuple(renumbered[local.indices]))).tocoo()
    shape = (len(mesh.points),) * 2
    return coo_array((summed.data, (nodes[summed.row], nodes[summed.col])), shape=shape)
