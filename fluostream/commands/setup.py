"""The command `setup`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from fluostream import options, terminal
from reconstruction.core.errors import FluostreamError


def setup(
    config: options.Config,
    output: Annotated[Path, Option("--output", "-o", metavar="PNG", help="The file to write.")],
) -> None:
    """Draw where a configuration's beams, pixels or fibres meet the body."""
    if output.suffix.lower() != ".png":
        raise FluostreamError(f"The picture is a PNG, so end its name in .png, not {output}.")
    from reconstruction.core.atomic import write_atomically
    from reconstruction.export.setup_picture import describe, describe_pose, setup_png
    from reconstruction.setup.config_file import load_config
    from reconstruction.setup.survey import survey
    from reconstruction.store.ownership import refuse_to_replace

    source = options.config_path(config)
    refuse_to_replace(output, "picture", source)
    found = survey(load_config(source))
    write_atomically(output, setup_png(found, source.name))
    facts = [*map(describe, found.groups), describe_pose(found)]
    terminal.tell(f"Wrote {output}: {'; '.join(filter(None, facts))}.")
    if found.fault:
        raise FluostreamError(found.fault)
