"""Meshes in .mat files, as iso2mesh, MMC and Redbird keep them."""

from pathlib import Path

import numpy as np

from reconstruction.core.errors import FluostreamError
from reconstruction.readers.mesh_file import MeshFile, checked_mesh


def read_matlab_mesh(path: Path) -> MeshFile:
    """`node` holds x, y and z. `elem` holds four node numbers from 1, then the region."""
    from scipy.io import loadmat

    try:
        variables = loadmat(path, variable_names=["node", "elem"])
    except Exception as error:
        raise FluostreamError(f"{path} cannot be read as a MATLAB file ({error}).") from None
    if "node" not in variables or "elem" not in variables:
        raise FluostreamError(f"{path} lacks the variables node and elem. Save the mesh as those.")
    node, elem = variables["node"], variables["elem"].astype(np.int64)
    mesh = checked_mesh(node[:, :3], elem[:, :4] - 1, path, lambda i: f"{path}, elem row {i + 1}")
    regions = {"region": elem[:, 4].astype(float)} if elem.shape[1] > 4 else {}
    return MeshFile(mesh, cell_data=regions)
