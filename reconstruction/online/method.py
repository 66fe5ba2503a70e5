"""The reconstruction method: regularisation, constraint and prior."""

import math
from dataclasses import dataclass
from numbers import Real

from reconstruction.core.errors import FluostreamError, suggestion

RULES = ("auto", "discrepancy", "gcv")
FILTERS = ("tikhonov", "tsvd")
PRIORS = ("sparse", "tv", "regions")
_STRENGTHS = 1e-15, 1e9


@dataclass(frozen=True, kw_only=True)
class Method:
    """A reconstruction method. The default gives the linear Tikhonov image.

    `alpha` is a positive number or a rule. "tsvd" keeps the singular values with σ² ≥ α.
    `noise` is the standard deviation of one reading, if known; otherwise it is estimated.
    `prior` is "sparse", "tv" or "regions"; the first two are non-negative. Its `strength` is
    chosen from the data unless it is given. `background` fits the body's autofluorescence and the
    filter's leak beside non-negative targets, whose prior is then "sparse".
    """

    alpha: float | str = "auto"
    filter: str = "tikhonov"
    noise: float | None = None
    nonnegative: bool = False
    prior: str | None = None
    strength: float | None = None
    background: bool = False

    @property
    def linear(self) -> bool:
        return not (self.nonnegative or self.prior or self.background)

    @property
    def effective_prior(self) -> str | None:
        return self.prior or ("sparse" if self.background else None)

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
        if (self.nonnegative or self.background) and self.filter != "tikhonov":
            raise FluostreamError("A non-negative image needs the filter tikhonov.")
        self._check_prior()

    def _check_prior(self) -> None:
        prior, strength = self.effective_prior, self.strength
        if prior is None:
            if strength is not None:
                raise FluostreamError(f"A strength needs a prior: {', '.join(PRIORS)}.")
            return
        if prior not in PRIORS:
            raise FluostreamError(f"There is no prior '{prior}'. {suggestion(str(prior), PRIORS)}")
        if self.filter != "tikhonov":
            raise FluostreamError(f"The prior {prior} needs the filter tikhonov.")
        if self.background and prior != "sparse":
            raise FluostreamError(
                f"The prior {prior} would take the background for a wide target. Leave the prior "
                "out, or subtract a blank in place of --background."
            )
        if strength is None:
            return
        lowest, highest = _STRENGTHS
        if not isinstance(strength, Real) or not lowest <= strength <= highest:
            raise FluostreamError(
                f"strength must be a positive number from {lowest:g} to {highest:g}, "
                f"not {strength!r}. Leave it out to have it chosen."
            )
        if prior == "sparse" and strength >= 1:
            raise FluostreamError(
                f"The strength of sparse must be below 1, where the image vanishes, "
                f"not {strength:g}. Try 0.01."
            )
