"""The scene inside a model or a result."""

from typing import Any

import numpy as np

from reconstruction.core.arrays import Ints
from reconstruction.geometry.mesh import Mesh
from reconstruction.geometry.volume import VoxelGrid
from reconstruction.model.scene import Scene
from reconstruction.store.hdf5 import Reader, contents


def scene_contents(scene: Scene) -> dict[str, Any]:
    arrays = contents(scene.mesh, "mesh")
    arrays["optodes/source_positions"] = scene.source_positions
    arrays["optodes/detector_positions"] = scene.detector_positions
    if scene.regions is not None:
        arrays["anatomy/regions"] = _narrowed(scene.regions)
    if scene.volume:
        arrays["anatomy/affine"] = scene.volume.affine
        arrays["anatomy/shape"] = np.array(scene.volume.shape)
    return arrays


def read_scene(file: Reader, mesh: Mesh) -> Scene:
    volume = None
    if "anatomy/affine" in file:
        shape = tuple(file.array("anatomy/shape").tolist())
        volume = VoxelGrid(file.array("anatomy/affine"), shape)
    regions = file.optional("anatomy/regions")
    return Scene(
        mesh=mesh,
        source_positions=file.array("optodes/source_positions"),
        detector_positions=file.array("optodes/detector_positions"),
        unit=file["unit"],
        regions=None if regions is None else regions.astype(np.int64),
        volume=volume,
    )


def _narrowed(labels: Ints) -> Ints:
    """In the smallest type that holds them, which is mostly one byte for a cell."""
    ends = (np.min_scalar_type(int(end)) for end in (labels.min(), labels.max()))
    return labels.astype(np.result_type(*ends))
