"""Measure stored results."""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby, islice
from os import PathLike
from typing import TYPE_CHECKING

from reconstruction.analysis.conditions import mixtures
from reconstruction.analysis.measurement import Measurement
from reconstruction.analysis.meter import Meter, Quantities, check_shares
from reconstruction.analysis.regions import Ball
from reconstruction.core.arrays import Floats
from reconstruction.core.errors import FluostreamError
from reconstruction.core.progress import Progress, silent
from reconstruction.core.threads import serial_blas
from reconstruction.model.model import Model
from reconstruction.store.result_file import load_result
from reconstruction.store.series_file import Places, StoredScan, read_images, read_uncertainty

if TYPE_CHECKING:
    from reconstruction.analysis.standard import Standard

_Measured = tuple[StoredScan, list[Quantities]]
_VALUES_AT_ONCE = 1_000_000


def measure_results(
    results: Places,
    balls: Sequence[Ball] = (),
    *,
    above: Sequence[float] = (),
    model: Model | str | PathLike[str] | None = None,
    standard: "Standard | str | PathLike[str] | None" = None,
    progress: Progress = silent,
) -> list[Measurement]:
    """Measure result files, or folders of them. Returns the scans in the order of their times.

    The regions are the mesh's, the `balls`, and where each image is `above` these shares of its
    peak. With the results' `model`, linear images get the standard deviation of each amount.
    With a `standard` or its file, each amount is also given as a quantity in its unit.
    """
    check_shares(above)
    if isinstance(standard, str | PathLike):
        from reconstruction.analysis.standard import load_standard

        standard = load_standard(standard)
    meters: dict[str, Meter] = {}
    found: list[_Measured] = []
    with serial_blas():
        for scans, images in _handfuls(results):
            first = scans[0]
            try:
                if first.scene not in meters:
                    meters[first.scene] = Meter(load_result(first.path).scene, balls, above)
                deviations = [scan.deviations for scan in scans]
                errors = [read_uncertainty(s.path) if s.has_uncertainty else None for s in scans]
                by_scan = meters[first.scene].of_many(images, deviations, errors)
            except FluostreamError as error:
                raise _naming(first, error) from None
            found += zip(scans, by_scan, strict=True)
        found.sort(key=lambda measured: measured[0].started)
        if model is not None:
            found = list(_with_deviations(found, meters, model, progress))
    imaged = [scan for scan, measures in found if not math.isnan(measures[0].amount)]
    mixed = mixtures([scan.conditions for scan in imaged])
    measurements = []
    for scan, measures in found:
        measurement = Measurement(
            label=scan.label,
            time=round(scan.started - found[0][0].started, 6),
            started=scan.started,
            status=scan.status,
            file=str(scan.path),
            unit=meters[scan.scene].scene.unit,
            regions={quantities.region: quantities for quantities in measures},
            warnings=(*scan.warnings, *mixed.get(scan.conditions, ())),
        )
        if standard:
            measurement = measurement.converted(standard, scan.conditions)
        measurements.append(measurement)
    # A result's own warnings were given when it was solved. These are new.
    old = {warning for scan, _ in found for warning in scan.warnings}
    for warning in dict.fromkeys(w for m in measurements for w in m.warnings if w not in old):
        warnings.warn(warning, stacklevel=2)
    return measurements


def _handfuls(results: Places) -> Iterator[tuple[Sequence[StoredScan], Sequence[Floats]]]:
    """Runs of results of one scene, a few megabytes of images at a time."""
    runs = groupby(read_images(results), lambda pair: (pair[0].scene, len(pair[1])))
    for (_, nodes), run in runs:
        while handful := list(islice(run, 1 + _VALUES_AT_ONCE // max(nodes, 1))):
            scans, images = zip(*handful, strict=True)
            yield scans, images


def _with_deviations(
    found: list[_Measured],
    meters: dict[str, Meter],
    model: Model | str | PathLike[str],
    progress: Progress,
) -> Iterator[_Measured]:
    # Imported late: they take longer to load than a few hundred results take to measure.
    from reconstruction.analysis.deviations import Deviations
    from reconstruction.store.model_file import load_model

    model = model if isinstance(model, Model) else load_model(model)
    estimates: dict[StoredScan, dict[str, float]] = {}
    for scene, meter in meters.items():
        scans = [scan for scan, _ in found if scan.scene == scene]
        series = Deviations(model, meter.regions).of_series(load_result(s.path) for s in scans)
        for scan, estimate in zip(scans, series, strict=True):
            estimates[scan] = {r.name: estimate[r.key] for r in meter.regions if estimate}
            progress("Estimating the noise", len(estimates) / len(found))
    if lacking := sum(not estimate for estimate in estimates.values()):
        warnings.warn(
            f"{lacking} of {len(found)} scans get no standard deviation. That takes a linear "
            "image, and more readings than the model's rank.",
            stacklevel=3,
        )
    for scan, measures in found:
        known = estimates[scan]
        yield scan, [replace(q, amount_sd=known.get(q.region, math.nan)) for q in measures]


def _naming(scan: StoredScan, error: FluostreamError) -> FluostreamError:
    return error if str(scan.path) in str(error) else FluostreamError(f"{scan.path}: {error}")
