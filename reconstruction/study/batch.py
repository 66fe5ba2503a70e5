"""Run a table of scans, and sum it up in one table."""

import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from reconstruction.analysis.conditions import mixtures
from reconstruction.analysis.measurement import QUANTITY_HEADINGS, interval_headings, quantity_cells
from reconstruction.core.atomic import PARTIAL, check_writable
from reconstruction.core.errors import FluostreamError
from reconstruction.core.progress import Progress, silent
from reconstruction.export.report import IndexRow, write_index
from reconstruction.export.tables import Cell, write_table
from reconstruction.store.ownership import refuse_inputs
from reconstruction.study.jobs import Choices, Job, Outcome, Runner
from reconstruction.study.plan import Planner
from reconstruction.study.steps import Ledger, collected_warnings
from reconstruction.study.table import Row, read_study

SUMMARY, INDEX = "summary.csv", "index.html"
_DRAFT_SECONDS = 600
_HEADINGS = (*QUANTITY_HEADINGS, "status", "alpha", "residual", "message", "file")

# Takes the jobs of each model, and yields their outcomes in any order.
Executor = Callable[[list[list[Job]], Progress], Iterator[Outcome]]
_Scan = tuple[Row, Job | None, Outcome]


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
        yield from map(Runner(jobs[0].animal, progress).run, jobs)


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

    The summary and the index are written last. `bundled` finds a configuration by its bare name.
    """
    with collected_warnings() as of_table:
        rows = {row.line: row for row in read_study(table.absolute())}
    for warning in of_table:
        warnings.warn(warning, stacklevel=2)
    ledger, overviews = Ledger(out), {out / SUMMARY: "summary", out / INDEX: "report"}
    refuse_inputs(overviews, table)
    ledger.check(overviews)
    check_writable(out / SUMMARY)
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
    # An earlier run's summary must not outlive the images that it describes.
    for path in overviews:
        path.unlink(missing_ok=True)
    if jobs:
        yield from map(ended, execute(_by_model(list(jobs.values())), progress))
    scans = [(row, jobs.get(line), outcomes[line]) for line, row in rows.items()]
    scans = _with_common_warnings(scans, of_table)

    def write() -> None:
        _write_summary(out / SUMMARY, scans, choices.standard is not None)
        write_index(out / INDEX, [_index_row(*scan) for scan in scans])

    ledger.write(overviews, "", write)


def _remove_abandoned_drafts(out: Path) -> None:
    """A killed worker leaves one behind, which may be as large as a model."""
    for draft in [*out.glob(f"{PARTIAL}*"), *out.glob(f"models/{PARTIAL}*")]:
        with suppress(OSError):
            if time.time() - draft.stat().st_mtime > _DRAFT_SECONDS:
                draft.unlink()


def _by_model(jobs: list[Job]) -> list[list[Job]]:
    groups = defaultdict(list)
    for job in jobs:
        groups[job.animal.model].append(job)
    return list(groups.values())


def _with_common_warnings(scans: list[_Scan], of_table: list[str]) -> list[_Scan]:
    """Add what only the study as a whole shows, such as amounts on different scales."""
    mixed = mixtures([o.conditions for *_, o in scans if o.conditions and o.fit and o.fit.pairs])
    for warning in dict.fromkeys(text for texts in mixed.values() for text in texts):
        warnings.warn(warning, stacklevel=3)
    found = []
    for row, job, outcome in scans:
        more = [*mixed.get(outcome.conditions, ()), *of_table] if outcome.conditions else []
        found.append((row, job, replace(outcome, messages=(*outcome.messages, *more))))
    return found


def _write_summary(path: Path, scans: list[_Scan], has_standard: bool) -> None:
    """A line for each scan and region, and one for each scan that failed."""
    intervals = interval_headings(has_standard)
    headings = [*_HEADINGS, *intervals, "warnings"]
    notes = [f"{note} (study)" if note.lower() in headings else note for note in scans[0][0].notes]
    lines: list[list[Cell]] = []
    for row, job, outcome in scans:
        first, message = [row.name, *row.notes.values()], " ".join(outcome.messages)
        if not (job and outcome.fit and outcome.measurement):
            cells = {"status": outcome.status, "message": message}
            lines.append([*first, *(cells.get(heading, "") for heading in headings)])
            continue
        about = outcome.status, outcome.fit.alpha, outcome.fit.residual, message, job.result.name
        for found in outcome.measurement.regions.values():
            last = [getattr(found, heading) for heading in intervals]
            lines.append([*first, *quantity_cells(found), *about, *last, message])
    write_table(path, ["name", *notes, *headings], lines)


def _index_row(row: Row, job: Job | None, outcome: Outcome) -> IndexRow:
    page = f"{job.report.parent.name}/{job.report.name}" if job and not outcome.failed else ""
    return IndexRow(row.name or row.title, outcome.status, page, outcome.messages, row.notes)
