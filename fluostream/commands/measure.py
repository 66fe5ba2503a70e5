"""The command `measure`."""

import sys
import warnings
from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from fluostream import options, terminal
from reconstruction.core.errors import FluostreamError, printable
from reconstruction.core.progress import silent
from reconstruction.store.ownership import refuse_to_replace

_SHOWN = (
    *("label", "time", "region", "volume", "amount", "amount_low", "amount_high", "amount_sd"),
    *("amount_sharp", "mean", "peak", "quantity", "quantity_low", "quantity_high", "quantity_unit"),
)


def measure(
    results: Annotated[
        list[Path], Argument(metavar="RESULT-OR-FOLDER...", help="Results, or folders of them.")
    ],
    output: Annotated[
        Path | None,
        Option(
            "--output",
            "-o",
            metavar="FILE",
            help="A .csv or .xlsx table, or a .png of the curves. Without it, the table is shown.",
        ),
    ] = None,
    balls: options.Balls = None,
    above: options.Above = None,
    model: Annotated[
        Path | None,
        Option(help="The results' model, to work out each amount's standard deviation."),
    ] = None,
    standard: options.Standard = None,
) -> None:
    """Tabulate or plot the amount in each region, scan by scan."""
    from reconstruction.analysis.measurement import table, warning_summary
    from reconstruction.analysis.regions import Ball
    from reconstruction.export.tables import write_table
    from reconstruction.study.measure import measure_results

    parsed = [Ball.parse(text) for text in balls or ()]
    if output:
        _check_output(output, *results, model, standard)
    # Only the deviations take long enough for a progress bar.
    shown = terminal.progress() if model else nullcontext(silent)
    with shown as progress, warnings.catch_warnings(record=True) as caught:
        scans = measure_results(
            results, parsed, above=above or (), model=model, standard=standard, progress=progress
        )
    # The scans' warnings are told with the scans' names.
    theirs = {warning for scan in scans for warning in scan.warnings}
    others = [text for warning in caught if (text := str(warning.message)) not in theirs]
    for line in others + warning_summary([(scan.name, scan.warnings) for scan in scans], 20):
        terminal.tell(f"Warning: {line}", sys.stderr)
    if output is None:
        _show(*table(scans))
        return
    if output.suffix.lower() == ".png":
        from reconstruction.export.curves import write_curves

        write_curves(output, scans)
    else:
        write_table(output, *table(scans))
    regions = {name for scan in scans for name in scan.regions}
    counts = _counted(len(scans), "scan"), _counted(len(regions), "region")
    hint = "" if model else " With --model, linear images get standard deviations."
    terminal.tell(f"Wrote {output}: {', '.join(counts)}.{hint}")


def _check_output(output: Path, *inputs: Path | None) -> None:
    from reconstruction.core.atomic import check_writable
    from reconstruction.export.tables import TABLE_ENDINGS

    if output.suffix.lower() not in (*TABLE_ENDINGS, ".png"):
        raise FluostreamError(f"Cannot tell the format of {output}. End it in .csv, .xlsx or .png.")
    refuse_to_replace(output, "table or picture", *inputs)
    check_writable(output)


def _show(headings: Sequence[str], rows: Iterable[Sequence[str | float]]) -> None:
    """Aligned columns, without those that are empty."""
    table = dict(zip(headings, zip(*rows, strict=True), strict=True))
    columns = []
    for heading in filter(table.__contains__, _SHOWN):
        cells = [_cell_text(cell) for cell in table[heading]]
        width = max(map(len, [heading, *cells]))
        align = str.ljust if isinstance(table[heading][0], str) else str.rjust
        if any(cells):
            columns.append([align(cell, width) for cell in (heading, *cells)])
    terminal.tell("\n".join("  ".join(line) for line in zip(*columns, strict=True)))


def _cell_text(cell: str | float) -> str:
    if isinstance(cell, str):
        return printable(cell)
    if cell != cell:
        return ""
    return f"{cell:.0f}" if 1e3 <= abs(cell) < 1e9 else f"{cell:.4g}"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
