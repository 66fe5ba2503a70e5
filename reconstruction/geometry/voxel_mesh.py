"""From the voxels of a body to tetrahedra with a smooth surface and a label each."""

import numpy as np
from scipy import ndimage
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from reconstruction.core.arrays import Bools, Floats, Ints, squared_rows
from reconstruction.geometry import lattice
from reconstruction.geometry.mesh import Mesh
from reconstruction.geometry.topology import facet_keys
from reconstruction.geometry.volume import LabelVolume

# The lattice has two nodes to a cube, so this side gives one node to a cube of side 1.
_CUBE_SIDE = 2 ** (1 / 3)
# The width of the smoothing: enough voxels to hide their steps, and enough of the spacing to
# hide what the mesh cannot follow.
_BLUR_IN_VOXELS, _BLUR_IN_SPACINGS = 1.0, 0.4
# A blunt end has this share of the area that the body has two slices further in. A ball has at
# most 1/3, and a cylinder on its side 0.58.
_BLUNT, _AIR_VOXELS = 0.75, 2
# A piece with this share of the largest's volume is the body if it is so many times as thick.
_SIZEABLE, _THICKER = 0.1, 1.15


def main_piece(volume: LabelVolume) -> LabelVolume:
    """The volume with air in place of all that does not touch the body.

    That is the largest piece, unless another of some size is much thicker, as a mouse on its bed.
    """
    pieces, count = ndimage.label(volume.labels, np.ones((3, 3, 3)))
    if count == 1:
        return volume
    sizes = np.bincount(pieces.ravel())[1:]
    large = 1 + np.flatnonzero(sizes >= _SIZEABLE * sizes.max())
    kept = large[sizes[large - 1].argmax()]
    if len(large) > 1:
        thickness = {piece: _thickness(pieces == piece, volume.grid.steps) for piece in large[:20]}
        thickest = max(thickness, key=thickness.__getitem__)
        if thickness[thickest] > _THICKER * _thickness(pieces == kept, volume.grid.steps):
            kept = thickest
    return LabelVolume(np.where(pieces == kept, volume.labels, 0), volume.affine)


def _thickness(mask: Bools, steps: Floats) -> float:
    """Volume over the area of the voxels' outer faces."""
    padded = np.pad(mask, 1)
    faces = [np.count_nonzero(np.diff(padded, axis=axis)) for axis in range(3)]
    return float(np.count_nonzero(mask) / np.sum(faces / steps))


def without_cavities(volume: LabelVolume) -> LabelVolume:
    """The volume with the nearest label in place of all air that the body encloses."""
    air, _ = ndimage.label(np.pad(volume.labels == 0, 1, constant_values=True))
    enclosed = ((air != 0) & (air != air[0, 0, 0]))[1:-1, 1:-1, 1:-1]
    if not enclosed.any():
        return volume
    return LabelVolume(np.where(enclosed, _spread(volume), volume.labels), volume.affine)


def lattice_cubes(volume: LabelVolume, spacing: float) -> Floats:
    """How many of the lattice's cubes fill the volume along each axis."""
    extent = volume.grid.steps * volume.labels.shape
    return np.asarray(np.maximum(np.rint(extent / (_CUBE_SIDE * spacing)), 1))


def mesh_voxels(volume: LabelVolume, spacing: float) -> tuple[Mesh, Ints]:
    """The body as one piece, with about one node to a cube of side `spacing`, and cell labels.

    Where the body ends bluntly at a side of the volume, it has a flat face with sharp edges.
    """
    volume = _with_air(volume)
    cubes = lattice_cubes(volume, spacing)
    voxels_per_cube = volume.labels.shape / cubes
    blur = np.maximum(_BLUR_IN_VOXELS, _BLUR_IN_SPACINGS * spacing / volume.grid.steps)
    filling = _smoothed(volume.labels != 0, blur)

    def indices(points: Floats) -> Floats:
        return np.asarray(points * voxels_per_cube - 0.5)

    def level(points: Floats) -> Floats:
        filled = ndimage.map_coordinates(filling, indices(points).T, order=1, mode="nearest")
        # Rounding settles ties alike on every host, and the odd offset leaves no node at zero.
        return np.asarray(filled.round(6) - 0.4999995)

    mesh = _one_piece(lattice.stuff(level, tuple(cubes.astype(int))))
    labels = _cell_labels(volume, Mesh(indices(mesh.points), mesh.cells))
    return Mesh(volume.grid.points(indices(mesh.points)), mesh.cells), labels


def with_label(mesh: Mesh, labels: Ints, label: int, places: Floats, reach: float) -> Ints:
    """Give a region too small for any cell the one nearest to its `places`, if within `reach`."""
    middle = places[squared_rows(places - places.mean(axis=0)).argmin()]
    distances = np.sqrt(squared_rows(mesh.points[mesh.cells].mean(axis=1) - middle))
    _, region, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    distances[sizes[region] == 1] = np.inf
    labels = labels.copy()
    if distances.min() <= reach:
        labels[distances.argmin()] = label
    return labels


def _with_air(volume: LabelVolume) -> LabelVolume:
    """The volume with air beyond each side towards which the body tapers."""
    margins = []
    for axis in range(3):
        sections = np.count_nonzero(np.moveaxis(volume.labels, axis, 0), axis=(1, 2))
        ends = sections[:3], sections[::-1][:3]
        margins.append([0 if end[0] >= _BLUNT * end[-1] else _AIR_VOXELS for end in ends])
    shift = np.eye(4)
    shift[:3, 3] = [-before for before, _ in margins]
    return LabelVolume(np.pad(volume.labels, margins), volume.affine @ shift)


def _smoothed(body: Bools, blur: Floats) -> Floats:
    """A field that is ½ on the body's surface, without the voxels' steps."""
    once = ndimage.gaussian_filter(body.astype(float), blur, mode="nearest")
    twice = ndimage.gaussian_filter(once, blur, mode="nearest")
    # Each blur moves a curved surface inwards by the same amount, which this cancels.
    return np.asarray(2 * once - twice)


def _spread(volume: LabelVolume) -> Ints:
    """For each voxel the nearest label that is not air."""
    nearest = ndimage.distance_transform_edt(
        volume.labels == 0, volume.grid.steps, return_distances=False, return_indices=True
    )
    return np.asarray(volume.labels[tuple(nearest)])


def _cell_labels(volume: LabelVolume, mesh: Mesh) -> Ints:
    """The label at one point of each cell, for a mesh in voxel indices.

    A point keeps the volume of thin regions such as ribs, which a majority would lose.
    """
    if volume.labels.max() == 1:
        return np.ones(len(mesh.cells), np.int32)
    corners = mesh.points[mesh.cells]
    # Off the centre, each cell in its own direction: the centres lie in planes, and a flat
    # border near one would hand all of that plane to one side.
    turns = np.arange(len(corners))[:, None] * np.sqrt([2, 3, 5, 7]) % 1
    weights = (0.25 + turns) / (0.25 + turns).sum(axis=1, keepdims=True)
    voxels = np.rint(np.einsum("nc,ncd->nd", weights, corners)).astype(int)
    voxels = np.clip(voxels, 0, np.array(volume.labels.shape) - 1)
    return np.asarray(_spread(volume)[tuple(voxels.T)], np.int32)


def _one_piece(mesh: Mesh) -> Mesh:
    """The largest set of cells that are joined by their faces, without unused nodes."""
    cells = mesh.cells
    if len(cells):
        keys = facet_keys(_compact(mesh.points, cells).cells).ravel()
        order = np.argsort(keys)
        shared = np.flatnonzero(np.diff(keys[order]) == 0)
        pairs = order[shared] // 4, order[shared + 1] // 4
        graph = coo_array((np.ones(len(shared), bool), pairs), (len(cells), len(cells)))
        _, pieces = connected_components(graph, directed=False)
        cells = cells[pieces == np.bincount(pieces).argmax()]
    return _compact(mesh.points, cells)


def _compact(points: Floats, cells: Ints) -> Mesh:
    used = Mesh(points, cells).used
    numbers = np.cumsum(used, dtype=np.int32) - 1
    return Mesh(points[used], numbers[cells])
