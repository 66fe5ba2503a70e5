"""Each frame's channel, exposure and stage position, from OME, Micro-Manager and ImageJ."""

import json
import math
import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
import tifffile

from reconstruction.readers.guards import require_room

# Values for the fields of a `Frame`.
Notes = dict[str, Any]

MICRO_MANAGER_TAG = 51123
_MILLISECONDS = {"h": 3.6e6, "min": 6e4, "s": 1e3, "ms": 1.0, "µs": 1e-3, "us": 1e-3, "ns": 1e-6}


def micro_manager_notes(tags: Any) -> Notes:
    if not isinstance(tags, dict):
        return {}
    index = _number(tags.get("ChannelIndex"))
    channel = tags.get("Channel") or ("" if index is None else f"{index + 1:g}")
    position = tags.get("XPositionUm"), tags.get("YPositionUm")
    return _notes(str(channel), _number(tags.get("Exposure-ms")), position)


def side_file_notes(folder: Path) -> dict[str, Notes]:
    """By file name, from the metadata.txt that Micro-Manager puts beside separate image files."""
    path = folder / "metadata.txt"
    # The file is no JSON until the acquisition ends, and other programs use the name too.
    with suppress(OSError, ValueError, AttributeError, RecursionError):
        require_room([path.stat().st_size], 10, path)
        entries = json.loads(path.read_text("utf-8", "replace")).values()
        named = [entry for entry in entries if isinstance(entry, dict) and "FileName" in entry]
        return {Path(str(entry["FileName"])).name: micro_manager_notes(entry) for entry in named}
    return {}


def imagej_notes(tiff: tifffile.TiffFile, count: int) -> dict[int, Notes]:
    """By page. A hyperstack's channels alternate, and may be named by the pages' labels."""
    metadata = tiff.imagej_metadata or {}
    channels = metadata.get("channels", 1)
    if not isinstance(channels, int) or not 1 < channels <= count:
        return {}
    labels = metadata.get("Labels")
    names = [label.partition("\n")[0] for label in labels] if isinstance(labels, list) else []
    if len(set(names[:channels])) < channels:
        names = [str(number + 1) for number in range(channels)]
    return {page: {"channel": names[page % channels]} for page in range(count)}


def ome_notes(tiff: tifffile.TiffFile, path: Path, count: int) -> dict[int, Notes]:
    """By page, for the `count` pages of this file."""
    try:
        return dict(_planes(_ome(tiff, path), path, count))
    except (ElementTree.ParseError, OSError, ValueError, KeyError) as error:
        warnings.warn(
            f"The OME metadata of {path} cannot be read ({type(error).__name__}), so its "
            "channels, exposures and positions are unknown.",
            stacklevel=2,
        )
        return {}


def ome_files(tiff: tifffile.TiffFile, path: Path) -> set[Path]:
    """All the files of the recording that `path` is part of."""
    with suppress(ElementTree.ParseError, OSError, ValueError, KeyError):
        root = _ome(tiff, path)
        links = root.iterfind(".//{*}TiffData/{*}UUID")
        names = {_base_name(link.get("FileName", "")) for link in links}
        if path.name in names:
            return {path.with_name(name) for name in names if name}
    return {path}


def _ome(tiff: tifffile.TiffFile, path: Path) -> Element:
    root = ElementTree.fromstring(tiff.ome_metadata or "<OME/>")
    if (link := root.find("{*}BinaryOnly")) is None:
        return root
    holder = path.with_name(_base_name(link.attrib["MetadataFile"]))
    if holder.suffix.lower() in (".ome", ".xml"):
        require_room([holder.stat().st_size], 10, holder)
        whole = ElementTree.parse(holder).getroot()
    else:
        with tifffile.TiffFile(holder) as other:
            whole = ElementTree.fromstring(other.ome_metadata or "")
    whole.set("UUID", root.get("UUID", ""))
    return whole


def _planes(root: Element, path: Path, count: int) -> Iterator[tuple[int, Notes]]:
    links = {(link.text, link.get("FileName")) for link in root.iterfind(".//{*}TiffData/{*}UUID")}
    # The identifier outlives a renaming, but not every program writes it.
    own = {text for text, _ in links if text == root.get("UUID") or len(links) == 1}
    own = own or {text for text, name in links if _base_name(name or "") == path.name}
    for number, image in enumerate(root.iterfind("{*}Image")):
        series = {"series": image.get("Name") or f"image {number + 1}"}
        for pixels in image.iterfind("{*}Pixels"):
            runs = pixels.findall("{*}TiffData")
            runs = [run for run in runs if run.findtext("{*}UUID") in {None, *own}]
            for page, notes in _pages(pixels, runs, count) if runs else ():
                yield page, notes | series


def _pages(pixels: Element, runs: list[Element], count: int) -> Iterator[tuple[int, Notes]]:
    """Each of the `runs`, a TiffData element, puts consecutive planes on consecutive pages."""
    axes = pixels.attrib["DimensionOrder"][:1:-1]
    sizes = [int(pixels.attrib[f"Size{axis}"]) for axis in axes]
    names = [channel.get("Name", "") for channel in pixels.iterfind("{*}Channel")]
    named = len(set(names) - {""}) == sizes[axes.index("C")]
    planes = {
        tuple(int(plane.get(f"The{axis}", 0)) for axis in axes): plane
        for plane in pixels.iterfind("{*}Plane")
    }
    for run in runs:
        start = np.ravel_multi_index([int(run.get(f"First{axis}", 0)) for axis in axes], sizes)
        length = int(run.get("PlaneCount", 1 if "IFD" in run.attrib else count))
        for step in range(min(length, count, math.prod(sizes) - int(start))):
            place = tuple(map(int, np.unravel_index(start + step, sizes)))
            plane, index = planes.get(place, Element("Plane")), place[axes.index("C")]
            exposure = _number(plane.get("ExposureTime"))
            exposure = exposure and exposure * _MILLISECONDS[plane.get("ExposureTimeUnit", "s")]
            position = plane.get("PositionX"), plane.get("PositionY")
            notes = _notes(names[index] if named else str(index + 1), exposure, position)
            yield int(run.get("IFD", 0)) + step, notes


def _notes(channel: str, exposure_ms: float | None, position: tuple[Any, Any]) -> Notes:
    notes: Notes = {"channel": channel} if channel else {}
    if exposure_ms and exposure_ms > 0:
        notes["exposure_ms"] = exposure_ms
    if None not in (point := tuple(map(_number, position))):
        notes["position"] = point
    return notes


def _number(value: Any) -> float | None:
    with suppress(TypeError, ValueError, OverflowError):
        return float(value) if math.isfinite(float(value)) else None
    return None


def _base_name(name: str) -> str:
    """A file may name its neighbours, but nothing outside its folder."""
    return name.replace("\\", "/").rpartition("/")[2]
