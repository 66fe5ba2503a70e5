"""Arrange the dashboard for the size of the terminal."""

from rich.console import Console, ConsoleOptions, Group, RenderResult
from rich.layout import Layout
from rich.padding import Padding
from rich.rule import Rule
from rich.text import Text

from acquisition.dashboard import charts, panels
from acquisition.dashboard.board import Board
from acquisition.dashboard.picture import PictureView
from reconstruction.core.errors import printable


class Screen:
    """The board as it is when drawn. `spare_rows` of the terminal stay free."""

    def __init__(self, board: Board, spare_rows: int = 0) -> None:
        self._board, self._spare_rows = board, spare_rows

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        board, width, height = self._board, options.max_width, console.height - self._spare_rows
        roomy = height >= 36 and width >= 110
        column = max(2 * width // 5, min(width // 2, 40))
        name = "fluostream  " if width >= 96 else ""
        top = [Text.assemble((name, "bold"), panels.health(board))]
        top += [Text(printable(board.activity), "cyan")] if board.activity else []
        top += panels.alarms(board, width, height // 8)
        below = height // 6 if roomy else max(height // 7 - (len(top) > 1), 2)
        numbers = self._numbers(column, height - len(top) - below, roomy)
        history = [_block("Events", panels.events(board))]
        if roomy and self._has_curves:
            history.insert(0, _block("Recent scans", panels.recent(board), column))
        whole = Layout()
        whole.split_column(
            Layout(Group(*map(_single, top)), size=len(top)),
            _row(numbers, self._image()),
            _row(*history, size=below),
        )
        yield from console.render(whole, options.update(height=max(height, 1)))

    @property
    def _has_curves(self) -> bool:
        return len(self._board.curves.times) > 1

    def _numbers(self, width: int, height: int, roomy: bool) -> Layout:
        """The left column. From the second scan on, curves take the place of the recent scans."""
        board, rows = self._board, 10 if roomy else 7
        scan = _block("Scan", panels.scan(board, width - 1, rows - 6), rows)
        fit_lines = panels.fit(board, width - 1, roomy)
        if self._has_curves and not roomy:
            fit_rows = rows - panels.MODEL_ROWS
            fit = _block("Fit", fit_lines[panels.MODEL_ROWS :], fit_rows)
        else:
            fit_rows = rows
            fit = _block("Model and fit", fit_lines, fit_rows)
        if self._has_curves:
            lines = charts.curves_lines(board.curves, width - 1, height - rows - fit_rows - 1)
            last = _block(charts.curves_title(board.curves), lines)
        else:
            last = _block("Recent scans", panels.recent(board))
        numbers = Layout(size=width)
        numbers.split_column(scan, fit, last)
        return numbers

    def _image(self) -> Layout:
        if (picture := self._board.picture) is None:
            return _block("Image", [Text("None yet.", "dim")])
        layout = Layout()
        title = Rule(panels.picture_title(picture.image), style="dim", align="left")
        layout.split_column(Layout(title, size=1), Layout(PictureView(picture)))
        return layout


def _block(title: str, lines: list[Text], size: int | None = None) -> Layout:
    rule = Rule(Text(title, "bold"), style="dim", align="left")
    return Layout(Padding(Group(rule, *map(_single, lines[:60])), (0, 1, 0, 0)), size=size)


def _row(*parts: Layout, size: int | None = None) -> Layout:
    layout = Layout(size=size)
    layout.split_row(*parts)
    return layout


def _single(line: Text) -> Text:
    line.no_wrap, line.overflow = True, "ellipsis"
    return line
