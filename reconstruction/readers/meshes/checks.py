"""Faults of a mesh that would give a wrong image and no error."""

import warnings
from collections.abc import Callable
from itertools import combinations
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from reconstruction.core.arrays import Floats, Ints, squared_rows
from reconstruction.core.errors import FluostreamError, point_text
from reconstruction.geometry import simplices
from reconstruction.geometry.mesh import Mesh, signed_volumes
from reconstruction.geometry.topology import Facets, facet_nodes, pieces
from reconstruction.readers.mesh_file import MeshFile, list_regions

_SAMPLED_FACETS = 2000


def refuse_rounded_numbers(cells: Ints, path: Path) -> None:
    """Given cells that are faulty, raise if the cause is how their node numbers were stored."""
    for first in (1, 0):
        numbers = cells.astype(np.int64) + first
        top = numbers.max()
        if top in (255, 32767, 65535) and (numbers == top).sum() > 200:
            raise FluostreamError(
                f"{path}: the node numbers of the cells stop at {top}, so they were saved as "
                "integers that are too small. Save them as 32-bit integers."
            )
        # All numbers of the greatest lengths end in 0.
        long = numbers[numbers >= 10 ** max(len(str(top // 2)) - 1, 2)]
        if len(np.unique(long)) > 1 and len(long) > 20 and not (long % 10).any():
            raise FluostreamError(
                f"{path}: the node numbers of the cells are rounded: from {long.min()} on, all end "
                "in 0. They were saved with too few digits. Save them again as whole numbers."
            )


def check_folds(mesh: Mesh, facets: Facets, path: Path, place: Callable[[int], str]) -> None:
    """Two cells that share a facet must lie on its two sides."""
    corners = mesh.dimension + 1
    volumes = signed_volumes(mesh.points, mesh.cells)
    # Which side of a facet its cell lies on, with the facet's nodes taken in ascending order.
    sides = (volumes > 0) ^ (np.arange(corners)[:, None] % 2 == 1)
    for a, b in combinations(range(corners), 2):
        descending = mesh.cells[:, a] > mesh.cells[:, b]
        for opposite in set(range(corners)) - {a, b}:
            sides[opposite] ^= descending
    first, second = sides.T.ravel()[facets.shared.T]
    pairs = facets.shared[first == second] // corners
    sizes = np.abs(volumes)
    folded = np.unique(pairs[np.arange(len(pairs)), sizes[pairs].argmin(axis=1)])
    # A sliver that rounding has turned over does no harm.
    if sizes[folded].sum() <= 0.01 * sizes.mean():
        return
    worst = folded[sizes[folded].argmax()]
    centre = point_text(mesh.points[mesh.cells[worst]].mean(axis=0))
    fault = f"{len(folded):,} cells fold over their neighbours, as does {place(worst)} at {centre}"
    if len(pairs) > 0.1 * len(facets.shared):
        refuse_rounded_numbers(mesh.cells, path)
        raise FluostreamError(
            f"The mesh is tangled: {fault}. Check that the cells belong to these nodes, that they "
            "count them from the right number, and that the columns of the nodes are x, y and z."
        )
    warnings.warn(
        f"The mesh is tangled: {fault}. The light is wrong there. Mesh again, or smooth less.",
        stacklevel=2,
    )


def check_wholeness(source: MeshFile, facets: Facets, path: Path) -> None:
    """Warn of every surface inside the body, since the model loses light at each."""
    mesh = source.mesh
    surface = facet_nodes(mesh.cells, facets.exposed)[:, :-1]
    if not len(surface):
        raise FluostreamError(f"{path} has no surface. Remove repeated or overlapping cells.")
    shells = pieces(surface)
    piece = pieces(mesh.cells) if shells.any() else np.zeros(1, int)
    faults = [_pieces_text(source, piece)] if piece.any() else []
    if twins := twin_count(mesh.points[np.unique(surface)]):
        faults.append(
            f"{twins:,} nodes coincide with others. Light does not cross such a seam; "
            "merge the nodes unless it is meant."
        )
    elif (slit := _slit(mesh.points[surface])) is not None:
        faults.append(
            f"cells touch without sharing their facets, as at {point_text(slit)}. Light leaks out "
            "through such slits. Export a conforming mesh, and leave any flat cells in it."
        )
    elif (hollows := int(shells.max() - piece.max())) > 0:
        outer = shells[mesh.points[surface, 0].max(axis=1).argmax()]
        inner = surface[shells == (1 if outer == 0 else 0)]
        faults.append(
            f"the mesh has {hollows:,} hollow{'s' * (hollows > 1)}, as at "
            f"{point_text(mesh.points[inner].mean(axis=(0, 1)))}, where light is lost as to air. "
            "If that is tissue, mesh it too; Gmsh saves only what is in a physical group."
        )
    for fault in faults:
        warnings.warn(f"{path}: {fault}", stacklevel=2)


def twin_count(points: Floats) -> int:
    """How many points repeat another."""
    ordered = points[np.lexsort(points.T)]
    return int((ordered[1:] == ordered[:-1]).all(axis=1).sum())


def _pieces_text(source: MeshFile, piece: Ints) -> str:
    main = piece == np.bincount(piece, source.mesh.volumes).argmax()
    text = (
        f"the mesh is in {piece.max() + 1:,} pieces, and no light passes from one to another. "
        f"{(~main).sum():,} of {len(main):,} cells are apart from the largest piece"
    )
    labels = source.cell_regions(None)
    if labels is not None and len(apart := np.setdiff1d(labels[~main], labels[main])):
        regions = list_regions(apart.tolist(), source.region_names)
        text += f", so no light from it reaches region {regions}"
    return (
        f"{text}. Unless they are separate bodies, mesh them together so that they share nodes "
        "(in Gmsh, after BooleanFragments)."
    )


def _slit(corners: Floats) -> Floats | None:
    """The centre of a surface facet that lies on another, if a sample of the facets has one."""
    edges = corners[:, 1:] - corners[:, :1]
    sizes = squared_rows(edges).sum(axis=1)
    sound = np.linalg.det(edges @ edges.mT) > 1e-10 * sizes ** edges.shape[1]
    corners, sizes = corners[sound], sizes[sound]
    if len(corners) < 6:
        return None
    centres = corners.mean(axis=1)
    sample = np.arange(0, len(corners), -(-len(corners) // _SAMPLED_FACETS))
    near = KDTree(centres, balanced_tree=False).query(centres[sample], 6)[1]
    own, other = np.repeat(sample, 6), near.ravel()
    own, other = own[own != other], other[own != other]
    weights = simplices.barycentric(corners[other], centres[own])
    gaps = squared_rows(simplices.combine(weights, corners[other]) - centres[own])
    lies_on = (weights.min(axis=1) > -1e-6) & (gaps < 1e-9 * sizes[own])
    return np.asarray(centres[own[lies_on.argmax()]]) if lies_on.any() else None
