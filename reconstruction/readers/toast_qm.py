"""Toast++ .qm files: a list of sources, one of detectors, and the detectors of each source."""

import re
import warnings
from pathlib import Path

import numpy as np

from reconstruction.core.arrays import Ints
from reconstruction.core.errors import FluostreamError
from reconstruction.core.limits import MAX_OPTODES
from reconstruction.core.shapes import Shape
from reconstruction.readers.cells import Table
from reconstruction.readers.text import read_text

_LISTS = {"sources": "SourceList", "detectors": "MeasurementList"}
_KEYWORDS = ("sourcelist", "measurementlist", "linklist")

Line = tuple[int, list[str]]


def is_qm(path: Path) -> bool:
    return path.suffix.lower() == ".qm"


def qm_optodes(path: Path, name: str) -> Table:
    """The "sources" or the "detectors", as a table with the headings x, y and z."""
    lines = _lines(path)
    dimension = next((words[1:] for _, words in lines if words[0] == "dimension"), None)
    if dimension not in (["2"], ["3"]):
        raise FluostreamError(f"{path} lacks the line 'Dimension 2' or 'Dimension 3'.")
    axes = list("xyz"[: int(dimension[0])])
    head, body = _section(path, lines, _LISTS[name])
    if head[:1] != [str(len(body))] or not body:
        raise FluostreamError(
            f"{path}: {_LISTS[name]} has {len(body)} lines, which is not the count after its name."
        )
    if any(set(words[len(axes) :][:1]) - {"point"} for _, words in body):
        warnings.warn(
            f"{path} gives its {name} a profile or a direction, which is not used. Set {name}.fwhm "
            "for Gaussian spots.",
            stacklevel=2,
        )
    rows = [words[: len(axes)] for _, words in body]
    return Table(path, [head[1:], axes], rows, [number for number, _ in body], " ", [0, 0])


def qm_links(path: Path, shape: Shape) -> tuple[Ints, Ints]:
    """The detector and the source of each pair, in the order of Toast++'s vectors."""
    _, body = _section(path, _lines(path), "LinkList")
    # Each source has "count:" and then its detectors, which may run over several lines.
    text = " ".join(word for _, words in body for word in words)
    groups = [group.split() for group in text.split(":")]
    if len(groups) - 1 != shape[1]:
        raise FluostreamError(
            f"{path}: LinkList has {len(groups) - 1} sources, but the configuration has {shape[1]}."
        )
    detectors: list[int] = []
    sources: list[int] = []
    for source, words in enumerate(groups[1:]):
        listed = words if source == shape[1] - 1 else words[:-1]
        numbers = [int(word) for word in listed if re.fullmatch("[0-9]{1,9}", word)]
        sound = len(set(numbers)) == len(listed) and max(numbers, default=0) < shape[0]
        if not sound or groups[source][-1:] != [str(len(listed))]:
            raise FluostreamError(
                f"{path}: in LinkList, source {source} (from 0) needs a count, a colon, and that "
                f"many different detectors from 0 to {shape[0] - 1}."
            )
        detectors += numbers
        sources += [source] * len(numbers)
    return np.array(detectors, int), np.array(sources, int)


def _lines(path: Path) -> list[Line]:
    text = read_text(path, 100 * MAX_OPTODES).lower()
    if not text.lstrip().startswith("qm file"):
        raise FluostreamError(f"{path} is no Toast++ file of optodes, which starts with 'QM file'.")
    if text.count("\n") > MAX_OPTODES:
        raise FluostreamError(f"{path} has more lines than the limit of {MAX_OPTODES:,}.")
    text = re.sub(r"[\[\]]|#.*", " ", text)
    lines = enumerate(map(str.split, text.split("\n")), start=1)
    return [(number, words) for number, words in lines if words]


def _section(path: Path, lines: list[Line], keyword: str) -> tuple[list[str], list[Line]]:
    """The words after the keyword, and the lines up to the next one."""
    start = next((i for i, (_, words) in enumerate(lines) if words[0] == keyword.lower()), None)
    if start is None:
        raise FluostreamError(f"{path} has no {keyword}. Is it cut short?")
    ends = (i for i in range(start + 1, len(lines)) if lines[i][1][0] in _KEYWORDS)
    return lines[start][1][1:], lines[start + 1 : next(ends, len(lines))]
