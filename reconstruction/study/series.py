"""Export the results of a folder as one time series."""

import json
import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from os import PathLike
from pathlib import Path

from reconstruction.analysis.conditions import mixtures
from reconstruction.analysis.measurement import utc_text, warning_summary
from reconstruction.core.arrays import Floats
from reconstruction.core.atomic import check_writable, write_atomically
from reconstruction.core.errors import FluostreamError, printable
from reconstruction.core.progress import Progress, silent
from reconstruction.export.nifti import NIFTI_ENDINGS, write_nifti
from reconstruction.export.paraview import VtuWriter, write_pvd
from reconstruction.model.scene import Scene
from reconstruction.store.ownership import refuse_to_replace
from reconstruction.store.result_file import load_result
from reconstruction.store.series_file import Places, StoredScan, read_image, read_images

# An animation is made in memory.
_MOST_FRAMES = 1000


def export_series(
    results: Places,
    path: str | PathLike[str],
    *,
    voxel: float | None = None,
    slicer: bool = False,
    progress: Progress = silent,
) -> None:
    """Write results, or folders of them, in the order of their times: .nii, .nii.gz, .pvd or .gif.

    `voxel` and `slicer` are as for `export_result`.
    """
    path = Path(path)
    name = path.name.lower()
    if not name.endswith((*NIFTI_ENDINGS, ".pvd", ".gif")):
        raise FluostreamError(
            f"A series cannot be written as {path}. End it in .nii.gz for a 4D volume, .pvd for "
            "ParaView or .gif for an animation; `measure` draws its curves."
        )
    check_writable(path)
    progress("Reading the results", None)
    scans, top = _imaged_scans(results)
    scene = _common_scene(scans)
    scans = _with_mixtures(scans)
    for line in warning_summary([(scan.path.name, scan.warnings) for scan in scans]):
        warnings.warn(line, stacklevel=2)
    if name.endswith(".gif"):
        scans = scans[:: math.ceil(len(scans) / _MOST_FRAMES)]
    times = [round(scan.started - scans[0].started, 6) for scan in scans]
    images = _images(scans, progress)
    if name.endswith(".gif"):
        from reconstruction.export.animation import write_gif

        write_gif(path, scene, images, list(map(_caption, scans, times)), top)
    elif name.endswith(".pvd"):
        write_pvd(path, VtuWriter(scene, slicer), images, times)
    else:
        sidecar = path.with_name(f"{path.name[: name.rindex('.nii')]}.json")
        refuse_to_replace(sidecar, "list of times")
        write_nifti(path, scene, images, voxel, times)
        _write_times(sidecar, scans, times)


def _imaged_scans(results: Places) -> tuple[list[StoredScan], float]:
    """Those that have an image, by time, and the largest value of all."""
    scans, top = [], 0.0
    for scan, image in read_images(results):
        if math.isnan(largest := float(image.max())):
            warnings.warn(f"{scan.path} has no image, and is left out.", stacklevel=3)
        else:
            scans.append(scan)
            top = max(top, largest)
    if not scans:
        raise FluostreamError("None of these results has an image. `info` says why.")
    return sorted(scans, key=lambda scan: scan.started), top


def _common_scene(scans: list[StoredScan]) -> Scene:
    first = load_result(scans[0].path)
    for path in {scan.scene: scan.path for scan in scans}.values():
        if load_result(path).signature.mesh != first.signature.mesh:
            raise FluostreamError(
                f"{scans[0].path} and {path} have different meshes, so they make no series. Name "
                "the results of one animal."
            )
    return first.scene


def _with_mixtures(scans: list[StoredScan]) -> list[StoredScan]:
    mixed = mixtures([scan.conditions for scan in scans])
    return [replace(s, warnings=(*s.warnings, *mixed.get(s.conditions, ()))) for s in scans]


def _images(scans: list[StoredScan], progress: Progress) -> Iterator[Floats]:
    for number, scan in enumerate(scans):
        progress("Writing the series", number / len(scans))
        yield read_image(scan.path)


def _caption(scan: StoredScan, time: float) -> str:
    hours, seconds = divmod(round(time, 1), 3600)
    clock = f"{hours:.0f}:{seconds // 60:02.0f}:{seconds % 60:04.1f}"
    flaw = scan.status if scan.status != "complete" else "has a warning" * bool(scan.warnings)
    return printable(f"{clock}   {scan.label[:40]} {flaw and f'({flaw})'}")


def _write_times(path: Path, scans: list[StoredScan], times: list[float]) -> None:
    """NIfTI knows only one time step, so the true times go beside it, as BIDS has them."""
    facts = {
        "FrameTimesStart": times,
        "StartedUTC": utc_text(scans[0].started),
        "Labels": [scan.label for scan in scans],
        "Files": [scan.path.name for scan in scans],
        "Warnings": [scan.warnings for scan in scans],
    }
    write_atomically(path, json.dumps(facts, indent=1).encode())
