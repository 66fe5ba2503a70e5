"""The command `calibrate`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from fluostream import options, terminal
from fluostream.outputs import refuse_to_replace
from reconstruction.core.errors import FluostreamError, percent


def calibrate(
    config: options.Config,
    excitation: Annotated[
        Path, Argument(metavar="EXCITATION", help="The excitation readings, in any DATA format.")
    ],
    output: Annotated[
        Path,
        Option(
            "--output", "-o", metavar="FITTED", help="The .toml to write. A .png goes beside it."
        ),
    ],
) -> None:
    """Fit a configuration's absorption to the excitation readings."""
    from reconstruction.calibration.calibrate import calibrate as fit
    from reconstruction.core.atomic import write_atomically
    from reconstruction.export.calibration_picture import calibration_png

    source, picture = options.config_path(config), output.with_suffix(".png")
    if output.suffix.lower() == ".png":
        raise FluostreamError(f"The output is a configuration. End it in .toml, not as {output}.")
    refuse_to_replace(output, "configuration", source, excitation)
    with terminal.progress() as progress:
        found = fit(source, excitation, output, progress=progress)
    write_atomically(picture, calibration_png(found.before, found.after))
    others = "the other regions" if found.own else "all regions"
    factors = [f"{factor:.3g} in region {key}" for key, factor in found.own.items()]
    terminal.tell(
        f"Wrote {output} and {picture}: mua times {', '.join([*factors, f'{found.factor:.3g}'])} "
        f"in {others}. The misfit of {found.pairs:,} readings went from "
        f"{percent(found.misfit_before)} to {percent(found.misfit_after)}."
    )
    for warning in found.warnings:
        terminal.tell(f"Warning: {warning}", sys.stderr)
