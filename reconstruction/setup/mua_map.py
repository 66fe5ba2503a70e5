"""A smooth map of factors on μa, which serves any mesh of a body."""

from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array

from reconstruction.core.arrays import Floats
from reconstruction.core.atomic import write_atomically
from reconstruction.core.errors import FluostreamError
from reconstruction.geometry.mesh import Mesh
from reconstruction.geometry.volume import VoxelGrid
from reconstruction.readers.volume import read_voxels


@dataclass(frozen=True)
class MuaMap:
    """A lattice of `factors` in the anatomy's coordinates. Their logarithm is trilinear."""

    lattice: VoxelGrid
    factors: Floats

    def at(self, points: Floats) -> Floats:
        return np.asarray(np.exp(trilinear(self.lattice, points) @ np.log(self.factors).ravel()))


def lattice_around(mesh: Mesh, spacing: float) -> VoxelGrid:
    """The smallest cubic lattice that holds the mesh in its middle."""
    low, high = mesh.bounds
    cubes = np.ceil((high - low) / spacing - 1e-9)
    affine = np.diag([spacing, spacing, spacing, 1.0])
    affine[:3, 3] = (low + high - cubes * spacing) / 2
    return VoxelGrid(affine, tuple((cubes + 1).astype(int).tolist()))


def trilinear(lattice: VoxelGrid, points: Floats) -> csr_array:
    """The lattice's hat functions at the points, (points, lattice nodes). Flat beyond its ends."""
    last = np.array(lattice.shape) - 1
    indices = (points - lattice.affine[:3, 3]) @ np.linalg.inv(lattice.affine[:3, :3]).T
    indices = indices.clip(0, last)
    first = np.minimum(indices.astype(int), last - 1)
    corners = first[:, None] + np.array(list(product((0, 1), repeat=3)))
    weights = (1 - np.abs(indices[:, None] - corners)).prod(axis=2)
    nodes = np.ravel_multi_index(tuple(corners.reshape(-1, 3).T), lattice.shape)
    entries = weights.ravel(), nodes, np.arange(0, weights.size + 1, 8)
    return csr_array(entries, shape=(len(points), int(np.prod(lattice.shape))))


def read_mua_map(path: Path, mesh: Mesh) -> MuaMap:
    """The map in a volume file, which must cover the mesh."""
    if mesh.dimension != 3:
        raise FluostreamError("optics.excitation.mua_map needs a 3D mesh. Remove it.")
    values, affine = read_voxels(path)
    if not (np.isfinite(values) & (values > 0)).all():
        raise FluostreamError(f"{path} is no mua_map: each voxel must be a factor above 0.")
    indices = (mesh.points[mesh.used] - affine[:3, 3]) @ np.linalg.inv(affine[:3, :3]).T
    # Another mesh of the same body may stand out a little.
    if (indices < -1).any() or (indices > values.shape).any():
        raise FluostreamError(
            f"The mua_map {path} does not cover this body, so it belongs to another. Remove the "
            "key, and run `fluostream calibrate` on this animal's excitation frames."
        )
    return MuaMap(VoxelGrid(affine, values.shape), values.astype(float))


def write_mua_map(mua_map: MuaMap, path: Path) -> None:
    """As NIfTI, which a viewer lays over the CT."""
    import nibabel

    image = nibabel.Nifti1Image(mua_map.factors.astype(np.float32), mua_map.lattice.affine)
    image.header.set_xyzt_units("mm")
    write_atomically(path, image.to_bytes())
