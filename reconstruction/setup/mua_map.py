"""A smooth map of factors on μa, which serves any mesh of a body."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.ndimage import map_coordinates

from reconstruction.core.arrays import Floats
from reconstruction.core.atomic import mark, write_atomically
from reconstruction.core.errors import FluostreamError
from reconstruction.geometry.hats import HatBasis
from reconstruction.geometry.mesh import Mesh
from reconstruction.readers.volume import read_voxels


@dataclass(frozen=True)
class MuaMap:
    """A lattice of `factors`, which `affine` places in the anatomy. Their log is trilinear."""

    factors: Floats
    affine: Floats

    @classmethod
    def of(cls, hats: HatBasis, factors: Floats) -> "MuaMap":
        """With these factors at the knots, and 1 at the lattice's other points."""
        affine = np.diag([*[hats.spacing] * 3, 1.0])
        affine[:3, 3] = hats.knots.min(axis=0)
        indices = np.rint((hats.knots - affine[:3, 3]) / hats.spacing).astype(int)
        lattice = np.ones(indices.max(axis=0) + 1)
        lattice[tuple(indices.T)] = factors
        return cls(lattice, affine)

    def indices(self, points: Floats) -> Floats:
        return np.asarray((points - self.affine[:3, 3]) @ np.linalg.inv(self.affine[:3, :3]).T)

    def at(self, points: Floats) -> Floats:
        where = self.indices(points).T
        return np.asarray(
            np.exp(map_coordinates(np.log(self.factors), where, order=1, mode="nearest"))
        )


def read_mua_map(path: Path, mesh: Mesh) -> MuaMap:
    """The map in a volume file, which must cover the mesh."""
    if mesh.dimension != 3:
        raise FluostreamError("optics.excitation.mua_map needs a 3D mesh. Remove it.")
    values, affine = read_voxels(path)
    if not (np.isfinite(values) & (values > 0)).all():
        raise FluostreamError(f"{path} is no mua_map: each voxel must be a factor above 0.")
    mua_map = MuaMap(values.astype(float), affine)
    indices = mua_map.indices(mesh.points[mesh.used])
    # Another mesh of the same body may stand out a little.
    if (indices < -1).any() or (indices > values.shape).any():
        raise FluostreamError(
            f"The mua_map {path} does not cover this body, so it belongs to another. Remove the "
            "key, and run `fluostream calibrate` on this animal's excitation frames."
        )
    return mua_map


def write_mua_map(mua_map: MuaMap, path: Path) -> None:
    """As NIfTI, which a viewer lays over the CT."""
    import nibabel

    image = nibabel.Nifti1Image(mua_map.factors.astype(np.float32), mua_map.affine)
    image.header.set_xyzt_units("mm")
    image.header["descrip"] = mark("volume")
    write_atomically(path, image.to_bytes())
