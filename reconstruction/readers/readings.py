"""Readings in other programs' formats: tables, workbooks, and arrays among other variables."""

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reconstruction.core.arrays import Floats
from reconstruction.core.errors import FluostreamError
from reconstruction.core.shapes import shape_text
from reconstruction.core.signature import Signature
from reconstruction.core.stack import Readings
from reconstruction.readers.cells import Table
from reconstruction.readers.containers import array_table
from reconstruction.readers.expected import Expected
from reconstruction.readers.grid import read_grid
from reconstruction.readers.labels import numbering_column
from reconstruction.readers.links import (
    ACTIVE,
    Pairs,
    read_pairs,
    table_links,
    under_pair_headings,
)
from reconstruction.readers.variables import Variable, beside, choice_error, named
from reconstruction.readers.workbook import read_sheets, sheet_error

_EMISSION = ("readings", "emission", "fluorescence", "flamplitude", "amplitudefl")
_EXCITATION = ("excitation", "xamplitude", "amplitudex")
_VALUE = ("reading", "value", "amplitude", "intensity", "signal", "counts")
_PHASES = ("xphase", "flphase", "phasex", "phasefl", "phase")
# What lies beside readings in their shape, and must never be taken for them.
_OTHER = ("dark", "background", "bg", "blank", "offset", "noise", "mask", "link", "weight", "phase")


@dataclass(frozen=True)
class Scan:
    """The raw readings of one scan: detectors × sources, with NaN for a missing one.

    `signature` is the scanner's. An exposure has a number for each source, and `started` is in
    seconds since 1970.
    """

    readings: Readings
    excitation: Readings | None = None
    label: str = ""
    metadata: dict[str, Any] = field(default_factory=dict)
    signature: Signature | None = None
    exposure_ms: Floats | None = None
    excitation_exposure_ms: Floats | None = None
    started: float | None = None


def table_scan(table: Table, expected: Expected) -> Scan:
    """A long table, with a row for each pair, or else a matrix."""
    if (long := under_pair_headings(table)) is not None:
        return _long_scan(long, expected)
    if table.path.suffix.lower() == ".paa":
        raise FluostreamError(
            f"{table.name} lacks the headings source, detector and flamplitude. Add them."
        )
    values = read_grid(table, expected.shape)
    if values.shape != expected.shape and _seems_long(values):
        raise FluostreamError(
            f"{table.name} seems to have a row for each pair. Head its columns source, detector "
            "and value."
        )
    return Scan(expected.matrix(values, table.name), label=table.path.stem)


def workbook_scan(path: Path, expected: Expected) -> Scan:
    """The sheets named readings and excitation, or else the only one that fits."""
    sheets = read_sheets(path)
    light = next((sheets[name] for name in _EXCITATION if name in sheets), None)
    excitation = None if light is None else table_scan(light, replace(expected, excitation=True))
    if excitation is not None and expected.excitation:
        return excitation
    names = [name for name in _EMISSION if name in sheets][:1]
    names = names or [n for n in sheets if sheets[n] is not light and not _is_other(n)]
    scans = []
    for name in names:
        with suppress(*[FluostreamError] * (len(names) > 1)):
            scans.append(table_scan(sheets[name], expected))
    if len(scans) != 1:
        raise sheet_error(path, sheets, "readings")
    return scans[0] if excitation is None else replace(scans[0], excitation=excitation.readings)


def variables_scan(
    path: Path, variables: Sequence[Variable], expected: Expected, *, matlab: bool
) -> Scan:
    """The variables named readings and excitation, or else the only one that fits."""
    light = _sole(named(variables, _EXCITATION), expected, variables, "excitation")
    others = [v for v in variables if not set(_EXCITATION) & set(map(str.lower, v.parts))]
    if light is not None and light.load and not light.size:
        light = None
    if light is not None and expected.excitation:
        main, light = light, None
    else:
        main = _readings_variable(path, others, variables, expected)
    pairs = _own_pairs(main, variables, expected)
    if pairs is not None:
        expected = replace(expected, pairs=pairs, ordered=True)
    for key in _PHASES:
        phase = beside(main, variables, key)
        if phase and phase.load and phase.size == main.size and _is_modulated(phase.read()):
            _warn_of_phases(phase.name)
            break

    def matrix(variable: Variable) -> NDArray[Any]:
        variable.require_numbers()
        expected.check(variable.shape, variable.name)
        return expected.matrix(variable.read(), variable.name, matlab=matlab)

    readings, excitation = matrix(main), None if light is None else matrix(light)
    if light is not None and light.key != "excitation":
        excitation = _if_measured(excitation)
    return Scan(readings, excitation, path.stem)


def _readings_variable(
    path: Path, others: Sequence[Variable], variables: Sequence[Variable], expected: Expected
) -> Variable:
    if found := _sole(named(others, _EMISSION), expected, variables, "readings"):
        return found
    arrays = [v for v in others if not _is_other(v.key) and (v.size > 1 or len(variables) == 1)]
    found = _sole(arrays, expected, variables, "readings")
    if found is None:
        wanted = f"the {shape_text(expected.shape)} matrix of readings 'readings'"
        raise choice_error(path, variables, wanted)
    if larger := [v.label for v in arrays if v.size > found.size and len(v.parts) == 1]:
        warnings.warn(
            f"{found.name} is taken for the readings, since {larger[0]} does not fit the model. "
            "The name 'readings' would leave no doubt.",
            stacklevel=2,
        )
    return found


def _sole(
    found: Sequence[Variable], expected: Expected, variables: Sequence[Variable], name: str
) -> Variable | None:
    """The one candidate, or the one among several that fits."""
    if len(found) < 2:
        return found[0] if found else None
    arrays = [v for v in found if not _is_other(v.key) and v.key not in ("source", "detector")]
    fitting = (
        [v for v in arrays if expected.is_matrix(v.shape)]
        or [v for v in arrays if v.key in _VALUE]
        or [v for v in arrays if expected.is_vector(v.shape)]
        or [v for v in arrays if v.size > 1]
    )
    if len(fitting) != 1:
        wanted = f"one {shape_text(expected.shape)} matrix '{name}'"
        raise choice_error(found[0].path, variables, wanted)
    return fitting[0]


def _own_pairs(main: Variable, variables: Sequence[Variable], expected: Expected) -> Pairs | None:
    """The list of pairs that a vector has beside it: NIRFAST's link, or two more vectors."""
    if main.shape == expected.shape or main.size not in main.shape:
        return None
    if link := beside(main, variables, "link", "links"):
        return table_links(array_table(link, link.read()), expected.shape)
    source = beside(main, variables, "source", "sources", "src")
    detector = beside(main, variables, "detector", "detectors", "det")
    if not (source and detector and source.size == detector.size == main.size):
        return None
    columns = np.column_stack([source.read().ravel(), detector.read().ravel()])
    table = array_table(source, columns, [["source", "detector"]])
    return read_pairs(table, expected.shape, from_zero=True)


def _long_scan(table: Table, expected: Expected) -> Scan:
    nirfast = table.path.suffix.lower() == ".paa"
    pairs = read_pairs(table, expected.shape, from_zero=not nirfast)
    light = table.column(*_EXCITATION)
    if light is not None and expected.excitation:
        main, light = light, None
    else:
        main = _value_column(table, light)
    # Rows that are switched off may hold anything.
    table = table.only(np.flatnonzero(pairs.active).tolist())
    phases = [c for name in _PHASES if (c := table.column(name)) is not None]
    if _is_modulated(table.numbers(phases, gaps=True)):
        _warn_of_phases(table.name)

    def matrix(column: int) -> NDArray[Any]:
        return pairs.matrix(table.numbers([column], gaps=True), expected.shape)

    excitation = None if light is None else _if_measured(matrix(light))
    return Scan(matrix(main), excitation, table.path.stem)


def _value_column(table: Table, light: int | None) -> int:
    if (column := table.column(*_EMISSION)) is not None:
        return column
    if table.path.suffix.lower() == ".paa":
        raise FluostreamError(f"{table.name} has no column headed flamplitude.")
    headings = table.headings()
    taken = {numbering_column(headings, "source"), numbering_column(headings, "detector"), light}
    free = [
        c
        for c in table.numeric_columns
        if c < len(headings) and c not in taken
        if headings[c] not in ("", *ACTIVE) and not _is_other(headings[c])
    ]
    free = [c for c in free if headings[c] in _VALUE] or free
    if len(free) != 1:
        raise FluostreamError(
            f"{table.name} has a row for each pair, and {len(free)} columns that could be its "
            "readings. Head that of the fluorescence 'readings'."
        )
    return free[0]


def _seems_long(values: NDArray[Any]) -> bool:
    numbers = values[:, :2]
    whole = np.isfinite(numbers).all() and (numbers == np.rint(numbers)).all()
    return bool(values.shape[1] in (3, 4) and whole and len(np.unique(numbers[:, 0])) < len(values))


def _is_other(name: str) -> bool:
    words = re.findall("[a-z]+", name.lower())
    return any(word.removesuffix("s") in _OTHER or word.startswith("dark") for word in words) or (
        name in _PHASES
    )


def _if_measured(light: NDArray[Any] | None) -> NDArray[Any] | None:
    """NIRFAST fills the columns that were not measured with zeros."""
    return light if light is not None and (light > 0).any() else None


def _is_modulated(phases: NDArray[Any]) -> bool:
    """In degrees. Steady light has 0, or 180 for a negative value, give or take rounding."""
    finite = phases[np.isfinite(phases)].astype(float)
    return bool((np.abs((finite + 90) % 180 - 90) > 1e-3).any())


def _warn_of_phases(name: str) -> None:
    warnings.warn(
        f"{name} has phases that are not zero, so the light was modulated, but the model is "
        "continuous-wave. The amplitudes are fitted as if steady, which makes the yield too low. "
        "Measure or simulate at 0 MHz.",
        stacklevel=2,
    )
