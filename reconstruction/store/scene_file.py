"""The scene inside a model or a result."""

import json
from typing import Any

import numpy as np

from reconstruction.core.arrays import Ints
from reconstruction.geometry.mesh import Mesh
from reconstruction.geometry.volume import NiftiForms, VoxelGrid
from reconstruction.model.scene import Scene
from reconstruction.store.hdf5 import Reader
from reconstruction.store.schema import stored


def scene_contents(scene: Scene) -> dict[str, Any]:
    arrays = stored(scene.mesh, "mesh")
    arrays["optodes/source_positions"] = scene.source_positions
    arrays["optodes/detector_positions"] = scene.detector_positions
    if scene.regions is not None:
        arrays["anatomy/regions"] = _narrowed(scene.regions)
    if scene.volume:
        arrays["anatomy/affine"] = scene.volume.affine
        arrays["anatomy/shape"] = np.array(scene.volume.shape)
        if forms := scene.volume.forms:
            arrays["anatomy/nifti_forms"] = forms.affines
            arrays["anatomy/nifti_codes"] = np.array(forms.codes)
        if names := scene.volume.names:
            arrays["anatomy/names"] = np.frombuffer(json.dumps(names).encode(), np.uint8)
    return arrays


def read_scene(file: Reader, mesh: Mesh) -> Scene:
    regions = file.optional("anatomy/regions")
    return Scene(
        mesh=mesh,
        source_positions=file.array("optodes/source_positions"),
        detector_positions=file.array("optodes/detector_positions"),
        unit=file["unit"],
        regions=None if regions is None else regions.astype(np.int64),
        volume=_read_grid(file) if "anatomy/affine" in file else None,
    )


def _read_grid(file: Reader) -> VoxelGrid:
    forms, names = None, {}
    if "anatomy/nifti_forms" in file:
        codes = tuple(file.array("anatomy/nifti_codes").tolist())
        forms = NiftiForms(file.array("anatomy/nifti_forms"), codes)
    if "anatomy/names" in file:
        stored = json.loads(file.array("anatomy/names").tobytes())
        names = {int(label): str(name) for label, name in stored.items()}
    shape = tuple(file.array("anatomy/shape").tolist())
    return VoxelGrid(file.array("anatomy/affine"), shape, forms, names)


def _narrowed(labels: Ints) -> Ints:
    """In the smallest type that holds them, which is mostly one byte for a cell."""
    ends = (np.min_scalar_type(int(end)) for end in (labels.min(), labels.max()))
    return labels.astype(np.result_type(*ends))
