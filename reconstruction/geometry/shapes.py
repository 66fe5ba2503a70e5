"""Built-in meshes: disc, box and cylinder."""

from itertools import permutations

import numpy as np
from scipy.spatial import Delaunay

from reconstruction.core.arrays import Floats, Ints
from reconstruction.geometry.mesh import Mesh


def disc(radius: float = 1.0, spacing: float | None = None) -> Mesh:
    """Rings of nodes about the origin.

    Without a spacing it has the paper's dimensions: 993 nodes, 88 of them on the boundary.
    """
    if spacing is None:
        inner = np.arange(1, 19)
        totals = np.rint(np.cumsum(inner) * 904 / inner.sum()).astype(int)
        counts = [*np.diff(totals, prepend=0), 88]
    else:
        counts = [6 * ring for ring in range(1, max(round(radius / spacing), 1) + 1)]
    rings = [np.zeros((1, 2))]
    for ring, count in enumerate(counts, start=1):
        angles = 2 * np.pi * np.arange(count) / count
        rings.append(ring / len(counts) * np.column_stack([np.cos(angles), np.sin(angles)]))
    points = np.vstack(rings)
    # Symmetry puts four nodes on one circle here and there. A slight shear breaks such ties
    # alike on every host.
    cells = np.sort(Delaunay(points @ [[1, 1e-4], [0, 1 + 3e-4]]).simplices, axis=1)
    return Mesh(radius * points, cells[np.lexsort(cells.T)].astype(np.int32))


def box(size: tuple[float, ...], spacing: float) -> Mesh:
    """A rectangle or a box from the origin to `size`, each grid cell cut into simplices."""
    axes = [_ticks(length, spacing) for length in size]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(size))
    numbers = np.arange(len(points)).reshape([len(axis) for axis in axes])
    strides = np.array(numbers.strides) // numbers.itemsize
    paths = [np.cumsum([0, *strides[list(order)]]) for order in permutations(range(len(size)))]
    lowest = numbers[(slice(-1),) * len(size)].ravel()
    cells = lowest[:, None, None] + np.array(paths)
    return Mesh(points, cells.reshape(-1, len(size) + 1).astype(np.int32))


def cylinder(radius: float, height: float, spacing: float) -> Mesh:
    """A cylinder about the z axis, from z = 0 to `height`."""
    base, levels = disc(radius, spacing), _ticks(height, spacing)
    count = len(base.points)
    points = np.column_stack([np.tile(base.points, (len(levels), 1)), np.repeat(levels, count)])
    # The triangles' corners ascend, so neighbouring prisms cut their shared face alike.
    prisms = np.hstack([base.cells, base.cells + count])
    layer = prisms[:, [[0, 1, 2, 3], [1, 2, 3, 4], [2, 3, 4, 5]]].reshape(-1, 4)
    cells = layer + count * np.arange(len(levels) - 1)[:, None, None]
    return Mesh(points, cells.reshape(-1, 4).astype(np.int32))


def refine(mesh: Mesh, radius: float | None) -> tuple[Mesh, Ints]:
    """`Mesh.refined`; with a radius, new nodes of the curved wall move out onto it."""
    fine, parents = mesh.refined()
    if radius is not None:
        on_wall = np.abs(np.linalg.norm(mesh.points[:, :2], axis=1) / radius - 1) < 1e-9
        new = len(mesh.points) + np.flatnonzero(on_wall[parents].all(axis=1))
        fine.points[new, :2] *= radius / np.hypot(*fine.points[new, :2].T)[:, None]
    return fine, parents


def _ticks(length: float, spacing: float) -> Floats:
    return np.linspace(0, length, max(round(length / spacing), 1) + 1)
