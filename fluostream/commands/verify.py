"""The command `verify`."""

import sys

from fluostream import options, terminal
from reconstruction.core.errors import FluostreamError


def verify(model: options.Model) -> None:
    """Check a model's error bound, excitation and weights against fresh solves."""
    from reconstruction.verify import verify_model

    with terminal.progress() as progress:
        found = verify_model(model, progress=progress)
    numbers = (
        f"{'measured' if found.exact else 'sampled'} error {found.error:.4g}, stored bound "
        f"{found.error_bound:.4g}, tolerance {found.tolerance:.4g}"
    )
    if not found.holds:
        faults = "; ".join(found.faults)
        raise FluostreamError(f"{model} fails: {faults} ({numbers}). Build it again.")
    terminal.tell(f"The bound holds: {numbers}.")
    if found.error_bound > found.tolerance:
        terminal.tell("Warning: The bound is above the tolerance.", sys.stderr)
