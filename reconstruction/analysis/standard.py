"""A scan of a known quantity of the agent, as the scale from amounts to the lab's unit."""

import math
from dataclasses import asdict, replace
from os import PathLike
from pathlib import Path
from typing import Annotated, Literal

import tomlkit
from pydantic import Field, ValidationError

from reconstruction.analysis.conditions import EXPOSURE_REMEDY, Conditions
from reconstruction.analysis.intervals import ErrorBudget
from reconstruction.analysis.meter import Meter, Quantities
from reconstruction.analysis.regions import Ball
from reconstruction.core.atomic import mark, write_atomically
from reconstruction.core.errors import FluostreamError, percent, point_text
from reconstruction.model.result import Result
from reconstruction.setup.config_file import read_toml
from reconstruction.setup.section import NonNegative, Positive, Section

# A ball cuts its target if one half as wide again holds this much more.
_MOST_SPILL = 0.33
_LEAST_PEAK = 0.05


class _Errors(Section):
    """An `ErrorBudget` in shares of the amount."""

    noise: NonNegative
    scattering: NonNegative
    blotches: NonNegative
    emission: NonNegative


class Standard(Section):
    """A calibration standard: a `quantity` of the agent, in `unit`, whose image had this `amount`.

    `errors` are that amount's, if known. The other fields say how the image was made.
    """

    format: Literal["fluostream-standard"]
    format_version: Literal[1] = 1
    quantity: Positive
    unit: Annotated[str, Field(pattern=r"\S")]
    amount: Positive
    label: str = ""
    ball: list[float] = Field(default_factory=list)
    scanner: str
    born: bool
    length_unit: str
    linear: bool
    exposure: NonNegative = 0.0
    warnings: list[str] = Field(default_factory=list)
    errors: _Errors | None = None

    @property
    def scale(self) -> float:
        """The quantity that an amount of 1 stands for."""
        return self.quantity / self.amount

    def convert(self, found: Quantities) -> Quantities:
        """With the quantity. The errors of the two scans are taken as independent."""
        quantity, low, high = self.scale * found.amount, math.nan, math.nan
        if found.budget and self.errors:
            own = ErrorBudget(**self.errors.model_dump()).times(quantity)
            low, high = found.budget.times(self.scale).plus(own).interval(quantity)
        if low < 0 <= found.amount_low:
            low = 0.0
        return replace(
            found, quantity=quantity, quantity_low=low, quantity_high=high, quantity_unit=self.unit
        )

    def objections(self, image: Conditions) -> list[str]:
        """Warnings for the quantities of an image that was made under these conditions."""
        reasons = []
        if not (self.scanner and image.scanner):
            reasons.append("may be from another scanner or gain: a model is too old to tell")
        elif self.scanner != image.scanner:
            reasons.append("is from another scanner or gain")
        if self.born != image.born:
            reasons.append(f"is not {image.data}, as this image is")
        if self.length_unit != image.unit:
            reasons.append(f"is not {image.lengths}, as this image is")
        if self.linear != _is_linear(image):
            reasons.append(f"is {'a' if self.linear else 'no'} linear image, unlike this one")
        found = [f"The standard {reason}, so the quantities may be far off." for reason in reasons]
        if self.exposure and image.exposure and self.exposure != image.exposure:
            found.append(f"The standard has another exposure than this scan. {EXPOSURE_REMEDY}")
        return found + [f"The standard had a warning: {warning}" for warning in self.warnings]


def make_standard(result: Result, ball: Ball, quantity: float, unit: str) -> Standard:
    """The standard of a scan whose `ball` holds this `quantity` of the agent."""
    if not 0 < quantity < math.inf or not unit.strip():
        raise FluostreamError("A standard needs a positive amount and its unit, like 20 and pmol.")
    if not result.fit.pairs:
        raise FluostreamError(f"This result has no image. {' '.join(result.warnings)}")
    meter = Meter(result.scene, [ball, replace(ball, radius=1.5 * ball.radius)])
    *_, found, around = meter(result.concentration, None, result.uncertainty)
    if not (found.amount > 0 and found.peak > _LEAST_PEAK * result.concentration.max()):
        raise FluostreamError(
            f"The ball at {point_text(ball.centre)} holds next to nothing of the image, whose peak "
            f"is at {point_text(result.peak)}. Put it around the standard."
        )
    warnings = list(result.warnings)
    if (spill := around.amount / found.amount - 1) > _MOST_SPILL:
        warnings.append(
            f"The ball cuts the target: one half as wide again holds {percent(spill)} more. "
            "Widen it, or the quantities will be too high."
        )
    conditions, budget = Conditions.of(result), found.budget
    return Standard(
        format="fluostream-standard",
        quantity=quantity,
        unit=unit.strip(),
        amount=found.amount,
        label=result.scan.label,
        ball=[*ball.centre, ball.radius],
        scanner=conditions.scanner,
        born=conditions.born,
        length_unit=conditions.unit,
        linear=_is_linear(conditions),
        exposure=conditions.exposure,
        warnings=warnings,
        errors=_Errors(**asdict(budget.times(1 / found.amount))) if budget else None,
    )


def save_standard(standard: Standard, path: str | PathLike[str]) -> None:
    heading = f"# {mark('standard')}\n# This quantity of the agent gave this amount.\n"
    text = heading + tomlkit.dumps(standard.model_dump(exclude_none=True))
    write_atomically(Path(path), text.encode(errors="replace"))


def load_standard(path: str | PathLike[str]) -> Standard:
    """Read a file that `fluostream standard` wrote."""
    table = read_toml(Path(path))
    if table.get("format") != "fluostream-standard":
        raise FluostreamError(f"{path} is no standard. Make one with `fluostream standard`.")
    try:
        return Standard.model_validate(table)
    except ValidationError as error:
        problem = error.errors()[0]
        reason = ": ".join([*map(str, problem["loc"]), problem["msg"].lower()])
        raise FluostreamError(f"{path} is not a valid standard: {reason}.") from None


def _is_linear(conditions: Conditions) -> bool:
    return conditions.method.startswith("linear")
