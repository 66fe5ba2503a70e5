"""The command `measure`."""

from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from fluostream import terminal
from fluostream.outputs import refuse_to_replace
from reconstruction.core.errors import FluostreamError, printable
from reconstruction.core.progress import silent

Balls = Annotated[
    list[str] | None,
    Option("--ball", metavar="X,Y,Z,R", help="Also measure in this ball. May be repeated."),
]
Above = Annotated[
    list[float] | None,
    Option(metavar="SHARE", help="Also measure where an image exceeds this share of its peak."),
]

_SHOWN = (
    "label",
    "time",
    "region",
    "volume",
    "amount",
    "amount_sd",
    "amount_sharp",
    "mean",
    "peak",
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
    balls: Balls = None,
    above: Above = None,
    model: Annotated[
        Path | None,
        Option(help="The results' model, to work out each amount's standard deviation."),
    ] = None,
) -> None:
    """Tabulate or plot the amount in each region, scan by scan."""
    from reconstruction.analysis.measurement import HEADINGS, table_rows
    from reconstruction.analysis.regions import Ball
    from reconstruction.export.tables import write_table
    from reconstruction.study.measure import measure_results

    parsed = [Ball.parse(text) for text in balls or ()]
    if output:
        _check_output(output, *results, model)
    # Only the deviations take long enough for a progress bar.
    with terminal.progress() if model else nullcontext(silent) as progress:
        scans = measure_results(results, parsed, above=above or (), model=model, progress=progress)
    if output is None:
        _show(HEADINGS, table_rows(scans))
        return
    if output.suffix.lower() == ".png":
        from reconstruction.export.curves import write_curves

        write_curves(output, scans)
    else:
        write_table(output, HEADINGS, table_rows(scans))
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
    for heading in _SHOWN:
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
