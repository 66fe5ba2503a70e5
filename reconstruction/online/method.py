"""The choices that a user has in solving."""

import math
from dataclasses import dataclass

from reconstruction.core.errors import FluostreamError, suggestion

RULES = ("auto", "discrepancy", "gcv")
FILTERS = ("tikhonov", "tsvd")


@dataclass(frozen=True, kw_only=True)
class Method:
    """`alpha` is a positive number or a rule. "tsvd" keeps the singular values with σ² ≥ α.

    `noise` is the standard deviation of one reading, if known; otherwise it is estimated.
    """

    alpha: float | str = "auto"
    filter: str = "tikhonov"
    noise: float | None = None
    nonnegative: bool = False
    prior: str | None = None
    strength: float | None = None

    @property
    def linear(self) -> bool:
        return not (self.nonnegative or self.prior)

    def __post_init__(self) -> None:
        if isinstance(self.alpha, str) and self.alpha not in RULES:
            raise FluostreamError(
                f"alpha must be a number or a rule, not '{self.alpha}'. "
                + suggestion(self.alpha, RULES)
            )
        for name, value in (("alpha", self.alpha), ("noise", self.noise)):
            if not isinstance(value, str | None) and not 0 < value < math.inf:
                raise FluostreamError(f"{name} must be a positive number, not {value:g}.")
        if self.noise and self.noise > 1e100:
            raise FluostreamError(f"A noise of {self.noise:g} is beyond any reading. Lower it.")
        if self.filter not in FILTERS:
            raise FluostreamError(
                f"There is no filter '{self.filter}'. {suggestion(self.filter, FILTERS)}"
            )
        if self.nonnegative and self.filter != "tikhonov":
            raise FluostreamError("A non-negative image needs the filter tikhonov.")
