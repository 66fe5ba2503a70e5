"""Measure stored results."""

import math
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby, islice
from os import PathLike

from reconstruction.analysis.measurement import Measurement
from reconstruction.analysis.meter import Meter, Quantities, check_shares
from reconstruction.analysis.regions import Ball
from reconstruction.core.arrays import Floats
from reconstruction.core.errors import FluostreamError
from reconstruction.core.progress import Progress, silent
from reconstruction.core.threads import serial_blas
from reconstruction.model.model import Model
from reconstruction.store.result_file import load_result
from reconstruction.store.series_file import Places, StoredScan, read_images

_Measured = tuple[StoredScan, list[Quantities]]
_VALUES_AT_ONCE = 1_000_000


def measure_results(
    results: Places,
    balls: Sequence[Ball] = (),
    *,
    above: Sequence[float] = (),
    model: Model | str | PathLike[str] | None = None,
    progress: Progress = silent,
) -> list[Measurement]:
    """Measure result files, or folders of them. Returns the scans in the order of their times.

    The regions are the mesh's, the `balls`, and where each image is `above` these shares of its
    peak. With the results' `model`, linear images get the standard deviation of each amount.
    """
    check_shares(above)
    meters: dict[str, Meter] = {}
    found: list[_Measured] = []
    with serial_blas():
        for scans, images in _handfuls(results):
            first = scans[0]
            try:
                if first.scene not in meters:
                    meters[first.scene] = Meter(load_result(first.path).scene, balls, above)
                measures = meters[first.scene].of_many(images, [s.deviations for s in scans])
            except FluostreamError as error:
                raise _naming(first, error) from None
            found += zip(scans, measures, strict=True)
        found.sort(key=lambda measured: measured[0].started)
        _warn_of_mixed_kinds([scan for scan, _ in found])
        if model is not None:
            found = list(_with_deviations(found, meters, model, progress))
    return [
        Measurement(
            label=scan.label,
            time=round(scan.started - found[0][0].started, 6),
            started=scan.started,
            status=scan.status,
            file=str(scan.path),
            unit=meters[scan.scene].scene.unit,
            regions={quantities.region: quantities for quantities in measures},
        )
        for scan, measures in found
    ]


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


def _warn_of_mixed_kinds(scans: list[StoredScan]) -> None:
    kinds = Counter(scan.kind for scan in scans)
    if len(kinds) > 1:
        counts = ", ".join(f"{count} {kind}" for kind, count in kinds.items())
        warnings.warn(
            f"These images are of different kinds ({counts}), so their amounts may not compare.",
            stacklevel=3,
        )
