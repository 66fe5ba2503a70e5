"""Arrange the dashboard for the size of the terminal and the dimension of the image."""

from rich.console import Console, ConsoleOptions, Group, RenderResult
from rich.layout import Layout
from rich.padding import Padding
from rich.rule import Rule
from rich.text import Text

from acquisition.dashboard import panels
from acquisition.dashboard.board import Board
from acquisition.dashboard.picture import PictureView


class Screen:
    """The board as it is when drawn. `spare_rows` of the terminal stay free."""

    def __init__(self, board: Board, spare_rows: int = 0) -> None:
        self._board, self._spare_rows = board, spare_rows

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        board, width, height = self._board, options.max_width, console.height - self._spare_rows
        solid = board.reconstructor is not None and board.reconstructor.model.dimension == 3
        roomy = height >= 36 and width >= 110
        column = width // 2 if solid else max(2 * width // 5, min(width // 2, 40))
        rows = 10 if roomy else 7
        scan = _block("Scan", panels.scan(board, column - 1, rows - 6), rows)
        fit = _block("Model and fit", panels.fit(board, column - 1, roomy), rows)
        recent = _block("Recent scans", panels.recent(board))
        events = _block("Events", panels.events(board))
        below = height // 5 if roomy else max(height // 7, 2)
        if solid:
            scan.size, fit.size, recent.size = None, None, max(2 * width // 5, 32)
            parts = [_row(scan, fit, size=rows), self._image(), _row(recent, events, size=below)]
        else:
            numbers = Layout(size=column)
            numbers.split_column(scan, fit, recent)
            parts = [_row(numbers, self._image()), _row(events, size=below)]
        header = Text.assemble(("fluostream  " * (width >= 96), "bold"), panels.health(board))
        whole = Layout()
        whole.split_column(Layout(_single(header), size=1), *parts)
        yield from console.render(whole, options.update(height=max(height, 1)))

    def _image(self) -> Layout:
        if (picture := self._board.picture) is None:
            return _block("Image", [Text("None yet.", "dim")])
        layout = Layout()
        title = Rule(panels.picture_title(picture.image), style="dim", align="left")
        layout.split_column(Layout(title, size=1), Layout(PictureView(picture)))
        return layout


def _block(title: str, lines: list[Text], size: int | None = None) -> Layout:
    rule = Rule(Text(title, "bold"), style="dim", align="left")
    return Layout(Padding(Group(rule, *map(_single, lines[:30])), (0, 1, 0, 0)), size=size)


def _row(*parts: Layout, size: int | None = None) -> Layout:
    layout = Layout(size=size)
    layout.split_row(*parts)
    return layout


def _single(line: Text) -> Text:
    line.no_wrap, line.overflow = True, "ellipsis"
    return line
