"""The dashboard's blocks of text. Each function gives the lines of one."""

import textwrap
import time

from rich.filesize import decimal
from rich.text import Text

from acquisition.dashboard.board import Board
from acquisition.dashboard.charts import bars
from acquisition.dashboard.messages import RunningScan, Summary
from acquisition.protocol.events import scan_name
from reconstruction.core.errors import percent

_WELL, _RESTING = (
    ("running", "busy", "sending", "connected", "complete"),
    ("idle", "stopped", "not seen"),
)
_LABEL, _MOST_ALARMS = 8, 6
MODEL_ROWS = 2


def health(board: Board) -> Text:
    line = Text()
    for process, state in board.health.items():
        style = "red" if state == "no answer" else _style(state)
        line.append("● ", style).append(f"{process} ").append(f"{state}  ", f"bold {style}")
    return line


def alarms(board: Board, width: int, most_rows: int) -> list[Text]:
    """Each alarm has a line, and goes on in further ones while there is room."""
    shown = board.alarms[:_MOST_ALARMS]
    wrapped = [
        textwrap.wrap(alarm.text, max(width - len(alarm.kind) - 3, 1)) or [""] for alarm in shown
    ]
    spare, lines = most_rows - len(wrapped), []
    for alarm, parts in zip(shown, wrapped, strict=True):
        rows = 1 + max(min(spare, len(parts) - 1), 0)
        spare -= rows - 1
        # The last line holds all the rest, and is cut with an ellipsis when it is drawn.
        first, *further = *parts[: rows - 1], " ".join(parts[rows - 1 :])
        badge = f" {alarm.kind.upper()} "
        lines.append(Text.assemble((badge, "bold reverse red"), " ", (first, "bold")))
        lines += [Text(" " * (len(badge) + 1) + part, "bold") for part in further]
    if hidden := len(board.alarms) - len(shown):
        lines.append(Text(f"and {hidden} more", "bold red"))
    return lines


def scan(board: Board, width: int, chart_rows: int) -> list[Text]:
    status = board.compressor
    if status is None:
        return [Text("Waiting for the compressor.", "dim")]
    current, live = status.scan, board.health["compressor"] == "running"
    rate = f"{live * status.frames_per_second:,.0f} frames/s, "
    rate += f"{live * status.bytes_per_second / 1e6:,.2f} MB/s"
    faults = Text()
    counts = {"resent": status.resent, "duplicate": status.duplicates, "rejected": status.rejected}
    for name, count in counts.items():
        faults.append(f"{name} ", "dim").append(f"{count:,}  ", "yellow" if count else "")
    if current is None:
        return [Text("Waiting for a scan.", "dim"), _row("rate", rate), faults]
    state = (f"{current.status} ", f"bold {_style(current.status)}")
    return [
        Text.assemble(state, _view(current), scan_name(current.label, current.id)),
        _progress(current, width),
        *_signal(current.signal, width - _LABEL, chart_rows),
        _row("rate", rate),
        _row("bytes", f"{decimal(current.raw_bytes)} seen, {decimal(current.held_bytes)} held"),
        faults,
    ]


def fit(board: Board, width: int, roomy: bool) -> list[Text]:
    """The facts of the model come first, in `MODEL_ROWS` lines."""
    if board.reconstructor is None:
        return [Text("Waiting for the reconstructor.", "dim")]
    model = board.reconstructor.model
    lines = [
        _row("model", f"rank {model.rank}, ‖T‖ {model.operator_norm:.3g}"),
        _row("bound", f"{model.error_bound:.2e}, tolerance {model.tolerance:.2e}"),
    ]
    if board.picture:
        image = board.picture.image
        lines.append(_row("α", f"{image.alpha or 0:.2e} ({image.alpha_rule})"))
        lines.append(_row("noise", f"{image.noise or 0:.1e}, residual {_residual(image)}"))
    steps = {step: 1e3 * seconds for step, seconds in board.latency.items()}
    total = sum(steps.values())
    if total and roomy:
        lines.append(_row("latency", f"{total:.1f} ms from the last frame to the image"))
        for step, took in steps.items():
            bar = "━" * round((width - _LABEL - 22) * took / total)
            lines.append(_row("", f"{step:9}{took:7.1f} ms ").append(bar, "cyan"))
    elif total:
        parts = [f"{step} {took:.1f}" for step, took in steps.items()]
        lines.append(_row("latency", f"{total:.1f} ms: {' '.join(parts[:1])}"))
        lines.append(Text(" ".join(parts[1:]), justify="right"))
    return lines


def recent(board: Board) -> list[Text]:
    """Newest first."""
    lines = []
    if board.compressor and board.compressor.waiting_scans:
        lines.append(Text(f"{board.compressor.waiting_scans} waiting to be saved", "yellow"))
    for saved in reversed(board.reconstructor.scans if board.reconstructor else []):
        took = f"{1e3 * sum(saved.latency.values()):5.1f} ms {_residual(saved):>6}"
        state = (f" {saved.status} " * (saved.status != "complete") or " ", "yellow")
        name = saved.label or saved.scan[:8]
        lines.append(Text.assemble((clock(saved.time), "dim"), took, state, name))
    return lines


def events(board: Board) -> list[Text]:
    """Newest first."""
    return [
        Text.assemble((clock(event.time), "dim"), (event.text, "yellow" * (event.level != "info")))
        for event in reversed(board.events)
    ]


def picture_title(image: Summary) -> Text:
    if image.preview:
        return Text(f"PREVIEW, {image.frames} of {image.sources} sources", "bold yellow")
    kind = "Non-negative image" if image.nonnegative else "Image"
    kind = f"Image ({image.prior})" if image.prior else kind
    if image.status != "complete":
        return Text(
            f"{image.status.upper()}, {image.frames} of {image.sources} sources", "bold red"
        )
    return Text(f"{kind} of {scan_name(image.label, image.scan)}", "bold")


def _view(current: RunningScan) -> str:
    """How far a stage has turned, to go before a running scan's name."""
    if current.views < 2 or current.status != "running":
        return ""
    view = min(current.frames * current.views // current.sources + 1, current.views)
    return f"view {view}/{current.views} of "


def _progress(current: RunningScan, width: int) -> Text:
    words = f" {current.frames}/{current.sources}"
    if current.status == "running" and current.seconds_left is not None:
        words += f", {current.seconds_left:,.0f} s left"
    length = max(width - 2 * len(str(current.sources)) - 14, 4)
    done = length * min(current.frames, current.sources) // current.sources
    return Text.assemble(("━" * done, "cyan"), ("┄" * (length - done), "dim"), words)


def _signal(values: list[float | None], width: int, rows: int) -> list[Text]:
    """Bars of the signal by source. A column shows its weakest source, so a dead one stands out."""
    columns = []
    for column in range(width):
        first = column * len(values) // width
        part = values[first : max((column + 1) * len(values) // width, first + 1)]
        columns.append(min((value for value in part if value is not None), default=None))
    top = max(filter(None, columns), default=1.0)
    chart = bars([None if value is None else value / top for value in columns], rows)
    labels = [""] * (rows - 1) + ["signal"]
    return [
        _row(label, "").append(line, "green") for label, line in zip(labels, chart, strict=True)
    ]


def _row(label: str, value: str) -> Text:
    return Text.assemble((label.ljust(_LABEL), "dim"), value)


def _style(state: str) -> str:
    return "green" if state in _WELL else "default" if state in _RESTING else "yellow"


def _residual(image: Summary) -> str:
    return "none" if image.residual is None else percent(image.residual)


def clock(moment: float) -> str:
    return time.strftime("%H:%M:%S ", time.localtime(moment))
