"""A TIFF stack, or a folder with a picture for each slice. Columns are x, rows y, slices z."""

import re
from collections import defaultdict
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from reconstruction.core.errors import FluostreamError, printable
from reconstruction.core.shapes import shape_text
from reconstruction.geometry.volume import NiftiForms, upright_affine
from reconstruction.readers.frame_files import TIFF_ENDINGS, visible_entries
from reconstruction.readers.guards import parsing, require_room
from reconstruction.readers.volumes.voxels import LPS_TO_RAS, Voxels, check_shape, millimetres

PICTURE_ENDINGS = (*TIFF_ENDINGS, ".png", ".bmp", ".jpg", ".jpeg")
# In mm, by the code of a TIFF's resolution: inches and centimetres.
_RESOLUTION_UNITS = {2: 25.4, 3: 10.0}


def slice_files(folder: Path) -> list[Path]:
    """The visible files in natural order. Exports often put them into a single inner folder."""
    entries = visible_entries(folder)
    files = [entry for entry in entries if entry.is_file()]
    inner = [entry for entry in entries if entry.is_dir() and not entry.is_symlink()]
    if len(inner) == 1 and len(files) < 3:
        files += slice_files(inner[0])
    return sorted(files, key=lambda file: (_numbers(file), file.name))


def _numbers(file: Path) -> list[int]:
    return [int(digits) for digits in re.findall(r"[0-9]+", file.stem)]


def read_stack(path: Path) -> Voxels:
    pages = read_picture(path)
    check_shape(pages.shape[::-1], 0, path)
    return _placed(pages, path)


def read_folder(folder: Path) -> Voxels:
    """The longest series of numbered pictures, without previews and others that lie beside it."""
    series = defaultdict(list)
    for file in slice_files(folder):
        if file.suffix.lower() in PICTURE_ENDINGS and _numbers(file):
            series[re.sub(r"[0-9]+", "0", file.name.lower())].append(file)
    if not series:
        raise FluostreamError(f"{folder} is a folder with no DICOM files and no numbered slices.")
    files, *others = sorted(series.values(), key=len, reverse=True)
    if others and 2 * len(others[0]) > len(files):
        names = printable(f"{files[0].name} and {others[0][0].name}")
        raise FluostreamError(f"{folder} has two series of slices, from {names}. Keep only one.")
    _check_numbering(files)
    first = read_picture(files[0])
    check_shape((*first.shape[:0:-1], len(files)), first.itemsize, folder)
    pages = np.empty((len(files), *first.shape[1:]), first.dtype)
    for number, file in enumerate(files):
        page = read_picture(file)
        if page.shape != (1, *first.shape[1:]) or not np.can_cast(page.dtype, first.dtype):
            raise FluostreamError(
                f"{file} is {shape_text(page.shape)} of {page.dtype}, which is not one slice like "
                f"the first of {files[0].name}. Keep one volume to a folder."
            )
        pages[number] = page[0]
    return _placed(pages, files[0])


def _check_numbering(files: list[Path]) -> None:
    """A missing slice would shorten the body without a trace."""
    steps = np.diff([_numbers(file) for file in files], axis=0)
    for before, after, step in zip(files, files[1:], steps, strict=False):
        if not step.any() or (step != np.median(steps, axis=0)).any():
            raise FluostreamError(
                f"In {before.parent}, {printable(after.name)} follows {printable(before.name)}, so "
                "slices are missing or belong to another volume."
            )


def read_picture(path: Path, *, colour: bool = False) -> NDArray[Any]:
    """Pages × rows × columns as stored. A palette's indices count, not its colours.

    With `colour`, there is one page, and a colour picture gives its brightness.
    """
    from PIL import Image

    from reconstruction.readers.tiff import read_tiff

    if path.suffix.lower() in TIFF_ENDINGS and not colour:
        return read_tiff(path)
    with parsing(path, "a picture"), Image.open(path) as image:
        require_room(image.size, 4, path)
        if getattr(image, "n_frames", 1) > 1:
            raise FluostreamError(f"{path} has several pages, where one picture is needed.")
        coloured = image.mode == "P" or len(image.getbands()) > 2
        pixels = np.asarray(image.convert("L") if colour and coloured else image)
    if pixels.ndim == 3 and pixels.shape[2] > 2 and (pixels[..., 1:3] != pixels[..., :1]).any():
        raise FluostreamError(f"{path} is a colour picture. Save it in grey values.")
    return np.atleast_3d(pixels)[None, :, :, 0]


def _placed(pages: NDArray[Any], path: Path) -> Voxels:
    """With what the metadata of the file at `path` say."""
    import tifffile

    if path.suffix.lower() not in TIFF_ENDINGS:
        return Voxels(pages.T, forms=NiftiForms.of(LPS_TO_RAS))
    with parsing(path, "a TIFF file"), tifffile.TiffFile(path) as tiff:
        series, page, imagej = tiff.series[0], tiff.pages.first, tiff.imagej_metadata or {}
        # The pages of a hyperstack's channels or times would pass for slices.
        sides = [side for side, axis in zip(series.shape, series.axes, strict=True) if axis != "S"]
        if sum(side > 1 for side in sides) > 3:
            check_shape(sides, 0, path)
        pixel = [1 / (density or 1) for density in page.resolution]
        steps = _ome_steps(tiff.ome_metadata) if tiff.ome_metadata else _imagej_steps(imagej, pixel)
        # ITK knows only the resolution in inches or centimetres, and nothing of z.
        unit = _RESOLUTION_UNITS.get(page.tags.valueof("ResolutionUnit", 1))
        in_itk = np.diag([*(unit * side if unit else 1 for side in pixel), 1, 1])
        # ImageJ stores signed values with an offset, which its linear calibration takes off.
        linear = imagej.get("cf") == 0
        return Voxels(
            pages.T,
            upright_affine(np.array(steps)) if steps else None,
            NiftiForms.of(LPS_TO_RAS @ in_itk),
            stated_axes=3 if tiff.ome_metadata or "spacing" in imagej else 2,
            slope=float(imagej.get("c1", 1)) if linear else 1.0,
            intercept=float(imagej.get("c0", 0)) if linear else 0.0,
        )


def _imagej_steps(metadata: dict[str, Any], pixel: list[float]) -> list[float] | None:
    """Inches do not count, since they come from a printer's resolution."""
    unit = millimetres(str(metadata.get("unit", "")))
    # ImageJ leaves out a spacing of 1, which a stack also has if nobody gave it one.
    plausible = metadata.get("images", 1) > 1 and 0.1 <= pixel[0] <= 2
    spacing = metadata.get("spacing", 1.0 if plausible else None)
    if not unit or not spacing:
        return None
    units = [millimetres(str(metadata.get(key, ""))) or unit for key in ("unit", "yunit", "zunit")]
    return [abs(float(side)) * each for side, each in zip([*pixel, spacing], units, strict=True)]


def _ome_steps(description: str) -> list[float] | None:
    found = ElementTree.fromstring(description).find(".//{*}Pixels")
    keys = {} if found is None else found.attrib
    steps = [
        float(keys.get(f"PhysicalSize{axis}", 0))
        * (millimetres(keys.get(f"PhysicalSize{axis}Unit", "µm")) or 0)
        for axis in "XYZ"
    ]
    return steps if all(steps) else None
