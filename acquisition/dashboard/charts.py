"""Charts of block characters, and the regions' curves drawn with them."""

from collections.abc import Sequence
from itertools import cycle

import numpy as np
from rich.text import Text

from acquisition.dashboard.messages import Curves

_BARS = " ▁▂▃▄▅▆▇█"
_COLOURS = ("cyan", "magenta", "green", "yellow", "blue")
_NAME, _VALUE = 10, 9
_MOST_ROWS = 8


def bars(shares: Sequence[float | None], rows: int) -> list[str]:
    """A column for each share of the full height, from the top line down. None leaves a gap."""
    eighths = [0 if share is None else max(round(8 * rows * share), 1) for share in shares]
    return [
        "".join(_BARS[min(max(height - 8 * row, 0), 8)] for height in eighths)
        for row in reversed(range(rows))
    ]


def curves_title(curves: Curves) -> str:
    seconds = curves.times[-1] - curves.times[0]
    amounts = f"Amounts in {curves.unit}" if curves.unit else "Amounts"
    for unit, length in (("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{amounts} over {seconds / length:.1f} {unit}"
    return f"{amounts} over {seconds:.3g} s"


def curves_lines(curves: Curves, width: int, height: int) -> list[Text]:
    """As many curves as fit, against time. Each runs from zero to its own highest amount."""
    balls = sum(name.startswith("ball") for name in curves.amounts)
    wanted = max(height // (3 if height >= 12 else 2), balls, 2)
    count = min(wanted, len(curves.amounts), height)
    if count < 1:
        return []
    rows = min(height // count, _MOST_ROWS)
    moments = np.linspace(curves.times[0], curves.times[-1], max(width - _NAME - _VALUE, 1))
    lines = []
    for (name, amounts), colour in zip(list(curves.amounts.items())[:count], cycle(_COLOURS)):
        top = max(*amounts, 0.0)
        shares = np.interp(moments, curves.times, amounts) / (top or 1)
        # A ceiling below the full height keeps a curve apart from the one above it.
        *upper, lowest = bars((0.9 * shares).tolist(), rows)
        for row, line in enumerate(upper):
            note = f"{top:.3g}" if row == 0 else ""
            lines.append(Text.assemble((f"{note} ".rjust(_NAME), "dim"), (line, colour)))
        label = f"region {name}" if name.isdigit() else name
        latest = f" {amounts[-1]:.3g}"
        lines.append(Text.assemble((label.ljust(_NAME), colour), (lowest, colour), latest))
    return lines
