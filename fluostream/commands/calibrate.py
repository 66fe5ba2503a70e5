"""The command `calibrate`."""

import sys
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from fluostream import options, terminal
from reconstruction.core.errors import FluostreamError
from reconstruction.store.ownership import refuse_to_replace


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
    only: Annotated[
        Literal["absorption"] | None,
        Option(help="Fit only the factors on mua, with no pose and no map."),
    ] = None,
    channel: options.Channel = None,
    excitation_channel: options.ExcitationChannel = None,
) -> None:
    """Fit the animal's pose and absorption to the excitation readings."""
    from reconstruction.calibration.calibrate import calibrate as fit
    from reconstruction.calibration.fitted_file import fitted_files
    from reconstruction.core.atomic import write_atomically
    from reconstruction.export.calibration_picture import calibration_png

    source, picture = options.config_path(config), output.with_suffix(".png")
    if output.suffix.lower() == ".png":
        raise FluostreamError(f"The output is a configuration. End it in .toml, not as {output}.")
    for file, kind in fitted_files(output).items():
        refuse_to_replace(file, kind, source, excitation)
    frames = options.frames(channel, excitation_channel)
    with terminal.progress() as progress:
        found = fit(source, excitation, output, only=only, frames=frames, progress=progress)
    write_atomically(picture, calibration_png(found))
    terminal.tell(f"Wrote {output} and {picture}. {found.summary()}")
    for warning in found.warnings:
        terminal.tell(f"Warning: {warning}", sys.stderr)
