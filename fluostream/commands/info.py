"""The command `info`."""

import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from fluostream import terminal


def info(
    file: Annotated[Path, Argument(metavar="FILE", help="A model, a scan file or a result.")],
    as_json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Describe a model, a scan file or a result."""
    from reconstruction.store.description import describe

    facts = describe(file)
    if as_json:
        print(json.dumps(facts, indent=2))
        return
    for name, value in facts.items():
        text = f"{value:.6g}" if isinstance(value, float) else str(value).replace("\n", "\\n")
        terminal.tell(f"{name.replace('_', ' '):21}{text[:300]}")
