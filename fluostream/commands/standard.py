"""The command `standard`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from fluostream import terminal
from reconstruction.store.ownership import refuse_to_replace


def standard(
    result: Annotated[
        Path, Argument(metavar="RESULT", help="The image of a known quantity of the agent.")
    ],
    ball: Annotated[str, Option(metavar="X,Y,Z,R", help="A ball that holds all of it.")],
    amount: Annotated[float, Option(metavar="NUMBER", help="How much of the agent that is.")],
    unit: Annotated[str, Option(metavar="NAME", help="The unit of --amount, such as pmol.")],
    output: Annotated[
        Path, Option("--output", "-o", metavar="FILE", help="The .toml file to write.")
    ],
) -> None:
    """Record what a known quantity of the agent looks like, for `--standard`."""
    from reconstruction import load_result
    from reconstruction.analysis.regions import Ball
    from reconstruction.analysis.standard import make_standard, save_standard

    refuse_to_replace(output, "standard", result)
    made = make_standard(load_result(result), Ball.parse(ball), amount, unit)
    save_standard(made, output)
    terminal.tell(f"Wrote {output}: an amount of 1 stands for {made.scale:.4g} {made.unit}.")
    for warning in made.warnings:
        terminal.tell(f"Warning: {warning}", sys.stderr)
