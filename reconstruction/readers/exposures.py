"""The exposure of each frame of a scan: as the user gives it, or else as its file does."""

import re
from dataclasses import replace
from pathlib import Path
from unicodedata import normalize

import numpy as np

from reconstruction.core.arrays import Floats
from reconstruction.core.errors import FluostreamError
from reconstruction.core.stack import Readings
from reconstruction.readers.containers import holds_arrays, one_table
from reconstruction.readers.expected import Expected
from reconstruction.readers.readings import Scan
from reconstruction.readers.tables import read_values

EXPOSURES = "exposure_ms", "excitation_exposure_ms"
# Seconds that end a heading or a bracket, with their prefix. "After 30 s" is no unit.
_SECONDS = re.compile(r"(?<![^\W_])(?<!\d )(|m|milli|u|μ|micro)s(?:ec(?:ond)?s?)?\.?(?:[)\]]|:?$)")
_MILLISECONDS = {"": 1e3, "m": 1.0, "milli": 1.0, "u": 1e-3, "μ": 1e-3, "micro": 1e-3}


def given_exposures(given: float | Path | None, sources: int) -> Floats | None:
    """In ms, from one number, or from a file with one for each source."""
    if given is None:
        return None
    if isinstance(given, Path):
        values = read_values(given, {sources: "source"}) * _unit_in_ms(given)
    else:
        values = np.full(sources, float(given))
    if not ((values > 0) & (values < np.inf)).all():
        raise FluostreamError(f"The exposure {given} is not valid: each must be above 0 ms.")
    return values


def _unit_in_ms(path: Path) -> float:
    """By the last heading that names a unit, above the numbers or beside them."""
    if holds_arrays(path):
        return 1.0
    table = one_table(path, ("values",)).filled()
    # A lone "s" further left may head the sources.
    rows = [[cell.lower() for cell in row if cell] for row in (*table.titles, table.rows[0])]
    cells = [cell for row in rows for cell in row if cell == row[-1] or "exp" in cell]
    prefixes = [unit[1] for cell in cells if (unit := _SECONDS.search(normalize("NFKC", cell)))]
    return _MILLISECONDS[prefixes[-1]] if prefixes else 1.0


def with_exposures(scan: Scan, expected: Expected, path: Path) -> Scan:
    def exposures(
        readings: Readings | None, own: Floats | None, given: float | Path | None
    ) -> Floats | None:
        sources = expected.shape[1]
        if readings is None or (own is None and given is None):
            return None
        if own is None or given is not None:
            return given_exposures(given, sources)
        if own.shape != (sources,):
            raise FluostreamError(f"{path} has {own.size} exposures for {sources} frames.")
        for source in np.flatnonzero(~(own > 0)).tolist():
            if np.isfinite(readings[:, source]).any():
                raise FluostreamError(
                    f"{path} gives no exposure for frame {source} (from 0), and those of the "
                    "others differ. Give them all with --exposure or --excitation-exposure."
                )
        return own

    options = expected.options
    is_excitation = expected.excitation and scan.excitation is None
    given = options.excitation_exposure if is_excitation else options.exposure
    return replace(
        scan,
        exposure_ms=exposures(scan.readings, scan.exposure_ms, given),
        excitation_exposure_ms=exposures(
            scan.excitation, scan.excitation_exposure_ms, options.excitation_exposure
        ),
    )


def unless_in_gains(scan: Scan, gains: Floats | None) -> Scan:
    """Without its exposures, if an `emission_gain` for each source makes up for them already."""
    if gains is None or scan.exposure_ms is None or not np.ptp(gains):
        return scan
    light = 1.0 if scan.excitation_exposure_ms is None else scan.excitation_exposure_ms
    rest = gains * light / scan.exposure_ms
    if np.nanmax(rest) > 1.01 * np.nanmin(rest):
        return scan
    return replace(scan, exposure_ms=None, excitation_exposure_ms=None)
