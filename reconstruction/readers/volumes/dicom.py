"""A DICOM series: a file for each slice, or one file with many frames."""

import warnings
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reconstruction.core.arrays import Floats
from reconstruction.core.errors import FluostreamError, printable
from reconstruction.readers.guards import parsing
from reconstruction.readers.volumes.slices import slice_files
from reconstruction.readers.volumes.voxels import (
    AS_NIFTI,
    Voxels,
    affine_of,
    check_shape,
    placed_as_in_itk,
)

DICOM_ENDINGS = (".dcm", ".dicom", ".ima")
# A slice may lie this share of their distance from where even steps would put it.
_UNEVEN = 0.3


@dataclass(frozen=True)
class _Slice:
    """One frame of a file, whose `dataset` leaves the pixels on disk."""

    path: Path
    dataset: Any
    frame: int

    def get(self, keyword: str, group: str) -> Any:
        """The tag's value. A file of many frames keeps it in a functional group."""
        own = self.dataset.get("PerFrameFunctionalGroupsSequence", [])[self.frame : self.frame + 1]
        for item in [*own, *self.dataset.get("SharedFunctionalGroupsSequence", [])]:
            if item.get(group) and keyword in item.get(group)[0]:
                return item.get(group)[0].get(keyword)
        return self.dataset.get(keyword)

    @property
    def position(self) -> Any:
        return self.get("ImagePositionPatient", "PlanePositionSequence")

    @property
    def rescale(self) -> tuple[float, float]:
        group = "PixelValueTransformationSequence"
        slope, intercept = self.get("RescaleSlope", group), self.get("RescaleIntercept", group)
        return float(slope or 1), float(intercept or 0)


def is_dicom(path: Path) -> bool:
    """By its ending or its mark, since scanners often give no ending."""
    if path.suffix.lower() in DICOM_ENDINGS:
        return True
    if not path.is_file() or path.name.upper() == "DICOMDIR":
        return False
    with parsing(path, "a volume"), path.open("rb") as file:
        return file.read(132)[128:] == b"DICM"


def read_dicom(path: Path) -> Voxels:
    """The one series in a folder, or the series to which a file belongs."""
    # pydicom warns of each tag that departs from the standard, most of which are never used.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pydicom")
        slices = _series(path)
        with parsing(slices[0].path, "a DICOM series"):
            shape = (len(slices), int(slices[0].dataset.Rows), int(slices[0].dataset.Columns))
            check_shape(shape[::-1], 4, path)
            slices, lps, sized = _geometry(slices, path)
            rescales = [each.rescale for each in slices]
        stored = _pixels(slices, shape)
    slope, intercept = rescales[0]
    if len(set(rescales)) > 1:
        slopes, intercepts = np.array(rescales, np.float32).T[:, :, None, None]
        stored, slope, intercept = stored * slopes + intercepts, 1.0, 0.0
    voxels = placed_as_in_itk(stored.T, lps)
    return replace(
        voxels, affine=voxels.affine if sized else None, slope=slope, intercept=intercept
    )


def dicom_files(path: Path) -> list[Path]:
    """The files of the series."""
    return list(dict.fromkeys(each.path for each in _series(path)))


def _series(path: Path) -> list[_Slice]:
    own = _slices_of(path) if path.is_file() else []
    if len(own) > 1:
        return own
    series: dict[tuple[str, ...], list[_Slice]] = defaultdict(list)
    for file in filter(is_dicom, slice_files(path if path.is_dir() else path.parent)):
        for each in _slices_of(file):
            # Converters that give their slices no place may give each a series of its own.
            uid = each.dataset.get("SeriesInstanceUID") if each.position else ""
            localiser = "LOCALIZER" in str(each.dataset.get("ImageType"))
            series[str(uid), str(each.dataset.get("Rows")), str(localiser)].append(each)
    found = [each for each in series.values() if any(one.path == path for one in each)]
    found = found or [each for each in series.values() if len(each) > 3] or list(series.values())
    if not found or (path.is_file() and not own):
        raise FluostreamError(
            f"{path} has no DICOM images, but perhaps a report or a segmentation object. {AS_NIFTI}"
        )
    if len(found) > 1:
        listing = "; ".join(f"{len(each)} slices with {each[0].path.name}" for each in found[:5])
        raise FluostreamError(
            f"{path} holds {len(found)} DICOM series ({printable(listing)}). Name a file of the "
            "one that is meant."
        )
    return found[0]


def _slices_of(path: Path) -> list[_Slice]:
    import pydicom

    with parsing(path, "DICOM"):
        dataset = pydicom.dcmread(path, stop_before_pixels=True, force=True)
        if dataset.get("Modality") == "SEG":
            return []
        if "Rows" not in dataset:
            # Reports and the like have no image, but nor has an image that was cut short.
            if "Image" in getattr(dataset.get("SOPClassUID"), "name", "Image"):
                raise ValueError("it holds no image")
            return []
        frames = int(dataset.get("NumberOfFrames") or 1)
        check_shape((dataset.Columns, dataset.Rows, max(frames, 2)), 1, path)
        return [_Slice(path, dataset, frame) for frame in range(frames)]


def _geometry(slices: list[_Slice], path: Path) -> tuple[list[_Slice], Floats, bool]:
    """The slices in order, their affine in LPS, and whether the files give all its steps."""
    first, measures = slices[0], "PixelMeasuresSequence"
    pixel = first.get("PixelSpacing", measures) or first.dataset.get("NominalScannedPixelSpacing")
    down, across = map(float, pixel or (1, 1))
    cosines = first.get("ImageOrientationPatient", "PlaneOrientationSequence")
    row, column = np.array(cosines or [1, 0, 0, 0, 1, 0], float).reshape(2, 3)
    normal, sized = np.cross(row, column), bool(pixel)
    if len({str(each.position) for each in slices}) > 1:
        slices = sorted(slices, key=lambda each: np.array(each.position, float) @ normal)
        positions = np.array([each.position for each in slices], float)
        step = (positions[-1] - positions[0]) / (len(slices) - 1)
        gaps = np.linalg.norm(np.diff(positions, axis=0), axis=1)
        even = np.linspace(positions[0], positions[-1], len(slices))
        if np.linalg.norm(positions - even, axis=1).max() > _UNEVEN * np.linalg.norm(step):
            odd = slices[np.abs(gaps - np.median(gaps)).argmax()].path.name
            raise FluostreamError(
                f"{path} has slices from {gaps.min():.3g} to {gaps.max():.3g} mm apart, so some "
                f"are missing or come twice, next to {printable(odd)}. Copy the series again."
            )
    else:
        slices = sorted(slices, key=lambda each: int(each.dataset.get("InstanceNumber") or 0))
        apart = first.get("SpacingBetweenSlices", measures) or first.get("SliceThickness", measures)
        step = normal * float(apart or across)
        sized = bool(pixel and apart)
    origin = np.array(slices[0].position or [0, 0, 0], float)
    return slices, affine_of(np.array([across * row, down * column, step]), origin), sized


def _pixels(slices: list[_Slice], shape: tuple[int, int, int]) -> NDArray[Any]:
    stored: NDArray[Any] | None = None
    loaded = None
    for number, each in enumerate(slices):
        with parsing(each.path, "DICOM", "Copy it again, or export it without compression."):
            if each.path != loaded:
                loaded, frames = each.path, _frames(each.path).reshape(-1, *shape[1:])
            if stored is None:
                stored = np.empty(shape, frames.dtype)
            stored[number] = frames[each.frame]
    return np.asarray(stored)


def _frames(path: Path) -> NDArray[Any]:
    import pydicom
    from pydicom import encaps, uid

    dataset = pydicom.dcmread(path, force=True)
    if dataset.get("SamplesPerPixel", 1) != 1:
        raise FluostreamError(f"{path} is a colour picture. Export the CT's grey values.")
    # Files without the standard's preamble name no syntax.
    dataset.file_meta.setdefault("TransferSyntaxUID", uid.ImplicitVRLittleEndian)
    syntax = dataset.file_meta.TransferSyntaxUID
    if syntax not in (uid.JPEGLossless, uid.JPEGLosslessSV1, uid.JPEGLSLossless):
        return dataset.pixel_array
    # pydicom needs plug-ins for these, which archives use most.
    from imagecodecs import jpeg8_decode, jpegls_decode

    decode = jpegls_decode if syntax == uid.JPEGLSLossless else jpeg8_decode
    count = int(dataset.get("NumberOfFrames") or 1)
    parts = encaps.generate_frames(dataset.PixelData, number_of_frames=count)
    frames = np.array([decode(part) for part in parts])
    if not dataset.PixelRepresentation:
        return frames
    unused = 8 * frames.itemsize - dataset.BitsStored
    return np.asarray((frames << unused).view(f"i{frames.itemsize}") >> unused)
