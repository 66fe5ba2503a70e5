"""A result as one HTML page that needs no network, and an index of such pages."""

import base64
import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

from jinja2 import Environment, PackageLoader, StrictUndefined

from reconstruction.analysis.conditions import Conditions
from reconstruction.analysis.measurement import Measurement, amount_unit, measurement_of, utc_text
from reconstruction.analysis.meter import Meter
from reconstruction.analysis.regions import Ball
from reconstruction.analysis.targets import find_targets
from reconstruction.core.atomic import mark, write_atomically
from reconstruction.core.errors import percent, printable
from reconstruction.export.views import views_of
from reconstruction.export.voxels import packed_voxels
from reconstruction.geometry.ct import GreyValues
from reconstruction.model.result import Result

if TYPE_CHECKING:
    from reconstruction.analysis.standard import Standard


@dataclass(frozen=True)
class IndexRow:
    """A scan in the index. `report` is its page's path from the index, or empty if it has none."""

    name: str
    status: str
    report: str = ""
    warnings: Sequence[str] = ()
    notes: Mapping[str, str] | None = None


def write_report(
    path: str | PathLike[str],
    result: Result,
    *,
    measurement: Measurement | None = None,
    standard: "Standard | None" = None,
    calibration: str = "",
    pictures: Mapping[str, bytes] | None = None,
    recipe: Mapping[str, str] | None = None,
    ct: GreyValues | None = None,
) -> None:
    """Write the page. The targets are found and measured here, in the unit of any `standard`.

    `measurement` has the user's own regions, and `calibration` is that fit's summary. `pictures`
    are PNGs by their captions. `recipe` has, by their titles, the commands and files that repeat
    the result. The slices lie over the `ct`, or else over the regions.
    """
    scene, scan = result.scene, result.scan
    balls = find_targets(result)
    own = measurement_of(result, Meter(scene, balls), standard=standard)
    regions = list(own.regions.values())
    regions, targets = regions[: len(regions) - len(balls)], regions[len(regions) - len(balls) :]
    warnings = [*own.warnings, *(measurement.warnings if measurement else ())]
    _write(
        path,
        "report.html",
        title=scan.label or "Fluorescence tomography",
        started=utc_text(scan.started),
        status=scan.status,
        warnings=list(dict.fromkeys(warnings)),
        viewer=_viewer(result, balls, ct) if result.fit.pairs else None,
        length=scene.unit,
        amount_unit=amount_unit(scene.unit, scene.mesh.dimension),
        dimension=scene.mesh.dimension,
        targets=[replace(found, region=str(n)) for n, found in enumerate(targets, 1)],
        balls=[",".join(map(repr, (*ball.centre, ball.radius))) for ball in balls],
        regions=list(measurement.regions.values()) if measurement else regions,
        standard=standard,
        calibration=calibration,
        pictures=pictures or {},
        fit=_fit(result),
        origin=_origin(result),
        recipe=recipe or {"Command": _command(result)},
    )


def write_index(path: str | PathLike[str], rows: Sequence[IndexRow]) -> None:
    """Write a page that lists a study's scans with their warnings, and links to their reports."""
    notes = list(dict.fromkeys(heading for row in rows for heading in row.notes or ()))
    links = [quote(row.report, errors="surrogateescape") for row in rows]
    _write(path, "index.html", title="Study", rows=zip(rows, links, strict=True), notes=notes)


def _write(path: str | PathLike[str], template: str, **values: Any) -> None:
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=_shown,
    )
    environment.filters |= {"number": _number, "png": _png_address}
    page = environment.get_template(template).render(
        mark=mark("report"), version=version("fluostream"), written=utc_text(time.time()), **values
    )
    write_atomically(Path(path), page.encode())


def _shown(value: Any) -> Any:
    """Control characters could hide or reverse the text around them."""
    if type(value) is not str or value.isprintable():
        return value
    return "\n".join(map(printable, value.replace("\r\n", "\n").expandtabs(4).split("\n")))


def _number(value: float) -> str:
    if not math.isfinite(value):
        return "–"
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.3g}"


def _png_address(content: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(content).decode()


def _viewer(result: Result, balls: list[Ball], ct: GreyValues | None) -> dict[str, Any]:
    scene = result.scene
    facts, voxels = packed_voxels(scene, result.concentration, ct)
    facts["views"] = views_of(scene.mesh.bounds)
    facts["unit"] = scene.unit
    facts["targets"] = [{"centre": [*b.centre, 0][:3], "radius": b.radius} for b in balls]
    facts["start"] = [*(balls[0].centre if balls else scene.mesh.bounds.mean(axis=0)), 0][:3]
    return {"facts": facts, "voxels": voxels}


def _fit(result: Result) -> dict[str, str]:
    fit, compressed, conditions = result.fit, result.compressed, Conditions.of(result)
    data = "normalised Born ratios" if conditions.born else "raw readings"
    facts = {
        "Method": conditions.method,
        "Data": f"{fit.pairs:,} {data}, from {compressed.frames} of {len(compressed.seen)} sources",
        "Unexplained": f"{percent(fit.residual)} of the signal" if fit.pairs else "",
        "Regularisation": f"α = {fit.alpha:.3g} ({fit.alpha_rule})" if fit.pairs else "",
        "Prior": f"{fit.prior}, of strength {fit.strength:.3g}" if fit.prior else "",
        "Background": _background(result),
        "Blank": result.blank.label if result.blank else "",
    }
    return {name: text for name, text in facts.items() if text}


def _background(result: Result) -> str:
    level, leak, unit = result.fit.background_level, result.fit.leak, result.scene.unit
    if level is None:
        return ""
    per_length = f"/{unit}" if unit else ""
    return f"autofluorescence of {level:.2g}{per_length}, and a filter leak of {leak or 0:.2g}"


def _origin(result: Result) -> dict[str, str]:
    signature, certificate, mesh = result.signature, result.certificate, result.scene.mesh
    error = percent(certificate.error_bound / certificate.operator_norm)
    return {
        "Scan": result.scan.id,
        "Model": f"{signature.model}, within {error} of the full operator",
        "Mesh": f"{signature.mesh}, with {len(mesh.points):,} nodes",
        "Optics": signature.optics,
        "Optodes": f"{signature.optodes}: {signature.sources:,} sources, "
        f"{signature.detectors:,} detectors",
        **{f"Metadata: {key}": str(value)[:500] for key, value in result.scan.metadata.items()},
    }


def _command(result: Result) -> str:
    """The options that give this image again, from the result and its model."""
    fit = result.fit
    options = [
        f"--alpha {fit.alpha!r}" * (fit.alpha_rule == "given"),
        f"--alpha {fit.alpha_rule}" * (fit.alpha_rule in ("gcv", "discrepancy")),
        "--filter tsvd" * (fit.filter == "tsvd"),
        "--nonnegative" * fit.nonnegative,
        f"--prior {fit.prior} --strength {fit.strength!r}" * bool(fit.prior),
        "--background" * (fit.background_level is not None),
    ]
    return " ".join(["fluostream solve MODEL RESULT -o again.h5", *filter(None, options)])
