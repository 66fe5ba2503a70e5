"""The command `build`."""

import time
from pathlib import Path
from typing import Annotated

from typer import Option

from fluostream import options, terminal
from reconstruction.store.ownership import refuse_to_replace


def build(
    config: options.Config,
    output: Annotated[Path, Option("--output", "-o", metavar="MODEL", help="The file to write.")],
) -> None:
    """Build the certified reduced model of a configuration."""
    from reconstruction.build import build_model

    start, source = time.monotonic(), options.config_path(config)
    refuse_to_replace(output, "model", source)
    with terminal.progress() as progress:
        model = build_model(source, output, progress=progress)
    certificate = model.certificate
    terminal.tell(
        f"Built {output} in {time.monotonic() - start:.1f} s: rank {model.reduced.rank}, error "
        f"bound {certificate.error_bound:.3g}, tolerance {certificate.tolerance:.3g}."
    )
