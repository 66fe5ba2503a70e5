"""The tolerance that a reduction aims for."""

import numpy as np

from reconstruction.core.errors import FluostreamError
from reconstruction.setup.config import FINEST_RELATIVE_TOLERANCE, ReductionConfig

_DEFAULT_RELATIVE_TOLERANCE = 1e-3


class Tolerance:
    """The tolerance δ, whose `value` may depend on what is known of ‖T‖ so far."""

    def __init__(self, settings: ReductionConfig) -> None:
        self.settings = settings
        self.value = np.nan

    def share_of(self, norm: float) -> float:
        """The tolerance over ‖T‖, for this ‖T‖."""
        if self.settings.tolerance:
            return self.settings.tolerance / norm
        return self.settings.relative_tolerance or _DEFAULT_RELATIVE_TOLERANCE

    def for_norm(self, norm: float) -> float:
        """Set the tolerance for this ‖T‖, and return it."""
        self.value = self.settings.tolerance or self.share_of(norm) * norm
        if self.value < 0.999 * FINEST_RELATIVE_TOLERANCE * norm:
            raise FluostreamError(
                f"The tolerance {self.value:g} cannot be certified in float64: the operator's "
                f"norm is about {norm:.3g}. Raise [reduction] tolerance above "
                f"{1.1 * FINEST_RELATIVE_TOLERANCE * norm:.2g}, or give a relative_tolerance."
            )
        if self.value >= norm * 2:
            raise FluostreamError(
                f"The tolerance {self.value:g} exceeds the operator's norm, about {norm:.3g}, "
                "so the model would hold nothing. Lower it, or give a relative_tolerance."
            )
        return self.value
