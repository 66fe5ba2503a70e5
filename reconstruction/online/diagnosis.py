"""The warnings of a result, each with its true cause."""

from reconstruction.core.errors import percent
from reconstruction.model.model import Model
from reconstruction.model.result import Fit, ScanInfo
from reconstruction.model.tally import Tally
from reconstruction.online.spectrum import Spectrum

_POOR_FIT = 0.15
_MUCH_SATURATION = 0.05


def diagnose(
    model: Model, spectrum: Spectrum, fit: Fit, tally: Tally, scan: ScanInfo
) -> tuple[str, ...]:
    found = []
    if scan.status not in ("complete", "running"):
        lacking = len(tally.seen) - tally.frames
        found.append(
            f"The scan is {scan.status}: {lacking} of {len(tally.seen)} sources are missing."
        )
    if not tally.lit.any():
        found.append("Every reading is zero.")
    saturated = 0 if tally.saturated is None else int(tally.saturated.sum())
    share = saturated / (saturated + fit.pairs)
    if share > _MUCH_SATURATION:
        found.append(
            f"{percent(share)} of the readings are saturated, and left out. Lower the laser's "
            "power or the exposure."
        )
    if fit.residual > _POOR_FIT:
        found.append(
            f"The data fit the model badly: {fit.residual:.0%} of the signal is unexplained. "
            "Check the order of the optodes, the optics, the gains and alpha."
        )
    return tuple(found)
