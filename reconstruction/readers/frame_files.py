"""Which files of a folder are a scan's frames, and in which order."""

import re
from collections import Counter, defaultdict
from decimal import Decimal
from itertools import takewhile
from pathlib import Path
from typing import Any

from reconstruction.core.errors import FluostreamError, printable

TIFF_ENDINGS = (".tif", ".tiff", ".btf", ".tf8", ".stk")

_NUMBER = r"(\d+)"
_COORDINATE = r"([-+]?\d+(?:\.\d+)?)"
# What cameras add to a name when a recording outgrows its file.
_CONTINUED = r"(?:[-_ ](?:x|file|part)|@)\d+$"

# A number's index among the parts of a name, and then the texts around that name's numbers.
Place = tuple[Any, ...]


def frame_files(folder: Path) -> list[Path]:
    """The frames in natural order, without the files that lie beside them."""
    files = _files(folder)
    return _without_strays(in_natural_order(files)) if files else []


def in_natural_order(files: list[Path]) -> list[Path]:
    """frame2 comes before frame10, and x-6 before x2."""
    names = _names(files)
    coordinates = _coordinates(names)

    def natural(file: Path) -> list[Any]:
        parts = re.split(_COORDINATE, names[file])
        key: list[Any] = list(parts)
        for place in range(1, len(parts), 2):
            whole = (place, *parts[::2]) in coordinates
            key[place] = list(
                map(Decimal, re.findall(_COORDINATE if whole else _NUMBER, key[place]))
            )
        return key

    return sorted(files, key=natural)


def series_names(files: list[Path]) -> dict[Path, str]:
    """Each file's name without its numbers, which the files of one series share."""
    names = _names(files)
    taken, series = set(names.values()), {}
    for file, name in names.items():
        first = re.sub(_CONTINUED, "", name)
        series[file] = re.sub(r"[-+_ .(]*\d+\)?", "", first if first in taken else name).strip("/")
    return series


def named_positions(files: list[Path]) -> dict[Path, tuple[float, float]]:
    """The stage's positions, from names with signs such as y-12_x6."""
    names, positions = _names(files), {}
    for file, name in names.items() if _signed(_numbers(names)) else ():
        x, y = (re.search(rf"(?<![a-z]){axis}[_= ]?{_COORDINATE}", name) for axis in "xy")
        if x and y:
            positions[file] = float(x[1]), float(y[1])
    return positions


def counted_so_far(files: list[Path]) -> list[Path]:
    """The first files, for as long as one number in their names counts up from 0 or 1."""
    numbers = [list(map(int, re.findall(_NUMBER, name))) for name in _names(files).values()]
    counters = {column for column in zip(*numbers, strict=False) if len(set(column)) > 1}
    if len(counters) != 1 or len(set(series_names(files).values())) > 1:
        return []
    (counter,) = counters
    return [file for n, file in enumerate(files) if counter[n] == min(counter[0], 1) + n]


def listing(files: list[Path]) -> str:
    spans = [f"{series[0].name} to {series[-1].name}" for series in _series(files)[:3]]
    return printable("; ".join(spans))


def visible_entries(folder: Path) -> list[Path]:
    try:
        return [entry for entry in folder.iterdir() if not entry.name.startswith((".", "~$"))]
    except OSError as error:
        raise FluostreamError(f"Cannot read the folder {folder}: {error.strerror}.") from None


def _files(folder: Path, depth: int = 0) -> list[Path]:
    entries = visible_entries(folder)
    inner = {entry for entry in entries if entry.is_dir()}
    files: list[Path] = []
    for endings in (TIFF_ENDINGS, (".npy",), (".png",)):
        files = files or [e for e in entries if e.suffix.lower() in endings and e not in inner]
    # Frames may lie a folder down, or in a folder for each position with a dark frame beside them.
    if depth > 3 or (files and len(inner) <= max(len(files), 3)):
        return files
    below = [file for entry in inner if not entry.is_symlink() for file in _files(entry, depth + 1)]
    return below or files


def _names(files: list[Path]) -> dict[Path, str]:
    """Without the ending, and without the folders that all have in common."""
    levels = zip(*(file.parent.parts for file in files), strict=False)
    common = len(list(takewhile(lambda level: len(set(level)) == 1, levels)))
    names = {file: "/".join((*file.parent.parts[common:], file.stem)) for file in files}
    return {file: name.lower().removesuffix(".ome") for file, name in names.items()}


def _numbers(names: dict[Path, str]) -> dict[Place, list[str]]:
    """The numbers that stand in each place, with any sign and decimals."""
    numbers = defaultdict(list)
    for name in names.values():
        parts = re.split(_COORDINATE, name)
        for place in range(1, len(parts), 2):
            numbers[place, *parts[::2]].append(parts[place])
    return numbers


def _signed(numbers: dict[Place, list[str]]) -> set[Place]:
    """Where a hyphen is a minus sign, as in x_-6 or in x-6 beside x2, and not as in frame-6."""
    found = set()
    for place, texts in numbers.items():
        hyphens = {text[0] == "-" for text in texts}
        set_off = re.search(r"(?:^|[_=(,/])$", _before(place)) and not _counts(texts)
        if True in hyphens and (False in hyphens or set_off):
            found.add(place)
    return found


def _counts(texts: list[str]) -> bool:
    """Whether these look like a counter behind a hyphen: -007, or -1, -2, -3."""
    counted = [{f"-{first + step}" for step in range(len(texts))} for first in (0, 1)]
    return set(texts) in counted or any(re.match(r"-0\d", text) for text in texts)


def _coordinates(names: dict[Path, str]) -> set[Place]:
    """Where a number has a sign or decimals. Elsewhere, -1.10 is two counters."""
    numbers = _numbers(names)
    signed = _signed(numbers)
    on_axes = [p for p in numbers if re.search(r"(?<![a-z])[xyz][_= ]?$", _before(p))]
    return signed | {place for place in on_axes if signed or numbers[place][0][0] != "-"}


def _before(place: Place) -> str:
    return str(place[1 + place[0] // 2])


def _series(files: list[Path]) -> list[list[Path]]:
    """The files whose names differ by numbers alone, longest series first."""
    groups = defaultdict(list)
    for file, name in series_names(files).items():
        groups[name].append(file)
    return sorted(groups.values(), key=len, reverse=True)


def _without_strays(files: list[Path]) -> list[Path]:
    """A dark frame or a photograph must not stand in for a frame that is missing."""
    names = series_names(files)
    lengths = Counter(names.values())
    longest = max(lengths.values())
    kept = [file for file in files if lengths[names[file]] == longest]
    strays = [lengths[name] for name in lengths if lengths[name] < longest]
    single = set(strays) == {1} and len(strays) < longest
    return kept if single or 4 * sum(strays) <= longest else files
