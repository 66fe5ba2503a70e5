"""Run a table of scans, and sum it up in one table."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from reconstruction.analysis.measurement import QUANTITY_HEADINGS, quantity_cells
from reconstruction.analysis.meter import check_shares
from reconstruction.core.atomic import PARTIAL, check_writable
from reconstruction.core.errors import FluostreamError
from reconstruction.core.progress import Progress, silent
from reconstruction.export.tables import Cell, write_table
from reconstruction.study.jobs import Choices, Job, Outcome, Runner
from reconstruction.study.plan import Planner
from reconstruction.study.table import Row, read_study

SUMMARY = "summary.csv"
_DRAFT_SECONDS = 600
_HEADINGS = (*QUANTITY_HEADINGS, "status", "alpha", "residual", "message", "file")

# Takes the jobs of each model, and yields their outcomes in any order.
Executor = Callable[[list[list[Job]], Progress], Iterator[Outcome]]


@dataclass(frozen=True)
class Report:
    """A row and what became of it. `number` counts the rows that have ended, out of `total`."""

    row: Row
    outcome: Outcome
    number: int
    total: int


def run_here(groups: list[list[Job]], progress: Progress) -> Iterator[Outcome]:
    """One scan after another, since each build and each solve uses all the cores."""
    for jobs in groups:
        yield from map(Runner(progress=progress).run, jobs)


def run_batch(
    table: Path,
    out: Path,
    choices: Choices,
    *,
    execute: Executor = run_here,
    bundled: Callable[[str], Path] = Path,
    progress: Progress = silent,
) -> Iterator[Report]:
    """Bring the results in `out` up to date with the table, and yield each row as it ends.

    The summary is written last. `bundled` finds a configuration by its bare name.
    """
    check_shares(choices.above)
    rows = {row.line: row for row in read_study(table.absolute())}
    summary = out / SUMMARY
    if summary.exists() and summary.samefile(table):
        raise FluostreamError(f"The summary would replace {table}. Choose another --out.")
    check_writable(summary)
    _remove_abandoned_drafts(out)
    planner = Planner(list(rows.values()), out.absolute(), choices, bundled)
    jobs: dict[int, Job] = {}
    outcomes: dict[int, Outcome] = {}

    def ended(outcome: Outcome) -> Report:
        outcomes[outcome.line] = outcome
        return Report(rows[outcome.line], outcome, len(outcomes), len(rows))

    # Mistakes in the table are told first, while the user is still watching.
    for number, row in enumerate(rows.values()):
        progress("Checking the table", number / len(rows))
        try:
            jobs[row.line] = planner.job(row)
        except (FluostreamError, OSError) as error:
            yield ended(Outcome.failure(row.line, error))
    for group in _by_model(list(jobs.values())):
        progress("Looking for earlier results", len(outcomes) / len(rows))
        yield from map(ended, filter(None, map(Runner().finished, group)))
    if waiting := [job for line, job in jobs.items() if line not in outcomes]:
        # An earlier run's summary must not outlive the images that it describes.
        summary.unlink(missing_ok=True)
        yield from map(ended, execute(_by_model(waiting), progress))
    _write_summary(summary, list(rows.values()), jobs, outcomes)


def _remove_abandoned_drafts(out: Path) -> None:
    """A killed worker leaves one behind, which may be as large as a model."""
    for draft in [*out.glob(f"{PARTIAL}*"), *out.glob(f"models/{PARTIAL}*")]:
        with suppress(OSError):
            if time.time() - draft.stat().st_mtime > _DRAFT_SECONDS:
                draft.unlink()


def _by_model(jobs: list[Job]) -> list[list[Job]]:
    groups = defaultdict(list)
    for job in jobs:
        groups[job.model].append(job)
    return list(groups.values())


def _write_summary(
    path: Path, rows: list[Row], jobs: dict[int, Job], outcomes: dict[int, Outcome]
) -> None:
    """A line for each scan and region, and one for each scan that failed."""
    notes = [f"{note} (study)" if note.lower() in _HEADINGS else note for note in rows[0].notes]
    lines: list[list[Cell]] = []
    for row in rows:
        outcome = outcomes[row.line]
        fit = (outcome.fit.alpha, outcome.fit.residual) if outcome.fit else (math.nan, math.nan)
        file = "" if outcome.failed else jobs[row.line].result.name
        about: list[Cell] = [outcome.status, *fit, " ".join(outcome.messages), file]
        measures = [quantity_cells(quantities) for quantities in outcome.measures]
        for cells in measures or [("",) * len(QUANTITY_HEADINGS)]:
            lines.append([row.name, *row.notes.values(), *cells, *about])
    write_table(path, ["name", *notes, *_HEADINGS], lines)
