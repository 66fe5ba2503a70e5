"""What all pictures share: panels at one scale, their labels, and the PNG."""

import io
import textwrap
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from reconstruction.core.arrays import Floats
from reconstruction.core.atomic import mark
from reconstruction.core.errors import printable
from reconstruction.export.views import View

# In inches.
_LEFT, _BETWEEN, _RIGHT = 0.7, 0.65, 1.2
_ABOVE, _BELOW, _HEADING = 0.3, 0.5, 0.45
_WIDTH, _HEIGHT, _TALLEST = 10.0, 9.0, 4.2


class Sheet:
    """Rows of panels that show the box `bounds` at one scale.

    There is room for a colour bar after each row, or with `bars` after each panel.
    """

    def __init__(
        self, bounds: Floats, views: Sequence[View], rows: int, unit: str, *, bars: bool = False
    ) -> None:
        widths, heights = np.ptp(bounds, axis=0)[np.array(views).T]
        tallest = min(_HEIGHT / rows, _TALLEST)
        scale = min(_WIDTH / widths.sum(), tallest / heights.max())
        widths, heights = scale * widths, scale * heights
        self._row_height = float(heights.max())
        pitch, gap = _ABOVE + self._row_height + _BELOW, _BETWEEN + _RIGHT * bars
        lefts = _LEFT + np.cumsum([0, *(widths + gap)])
        self.figure = Figure(figsize=(lefts[-1] - gap + _RIGHT, _HEADING + rows * pitch))
        self._inches = np.tile(self.figure.get_size_inches(), 2)
        self._foot = 0.0
        self.rows: list[list[Any]] = []
        for row in range(rows):
            top = (rows - row) * pitch - _ABOVE
            self.rows.append([])
            for view, left, width, height in zip(views, lefts, widths, heights, strict=False):
                axes = self._axes(left, top - height, width, height)
                _label(axes, bounds, view, unit)
                self.rows[-1].append(axes)

    def heading(self, text: str) -> None:
        top = 1 - 0.1 / self.figure.get_figheight()
        self.figure.suptitle(printable(text), y=top, parse_math=False)

    def colour_bar(self, beside: Any, shown: Any, label: str) -> None:
        *_, right, top = beside.get_position().extents * self._inches
        axes = self._axes(right + 0.15, top - self._row_height, 0.13, self._row_height)
        self.figure.colorbar(shown, cax=axes, format="%.3g").set_label(label, fontsize=9)
        axes.tick_params(labelsize=8)

    def legend(self, handles: list[Any], labels: list[str]) -> None:
        """Below the panels. The PNG grows to hold it."""
        place: dict[str, Any] = {
            "loc": "upper center",
            "bbox_to_anchor": (0.5, 0.0),
            "borderaxespad": 0,
        }
        legend = self.figure.legend(handles, labels, ncols=4, frameon=False, **place)
        for handle in filter(None, legend.legend_handles):
            handle.set(sizes=[30], alpha=1)
        self._foot = -0.4 / self.figure.get_figheight()

    def footnote(self, notes: Sequence[str]) -> None:
        """Below the legend."""
        footnote(self.figure, notes, self._foot)

    def _axes(self, *box: float) -> Any:
        return self.figure.add_axes(tuple(box / self._inches))


def footnote(figure: Figure, notes: Sequence[str], height: float = 0.0) -> None:
    """Warnings below a figure. The PNG grows to hold them."""
    letters = int(13 * figure.get_figwidth())
    text = "\n".join(textwrap.fill(printable(note), letters) for note in notes)
    style: dict[str, Any] = {"ha": "center", "va": "top", "fontsize": 9, "color": "firebrick"}
    figure.text(0.5, height, text, parse_math=False, **style)


def padded(bounds: Floats) -> Floats:
    """The box with a narrow margin."""
    return np.asarray(bounds + 0.02 * np.ptp(bounds, axis=0).max() * np.array([[-1], [1]]))


def png(figure: Figure, *, fitted: bool = True) -> bytes:
    """The PNG is `fitted` to what is drawn, which takes as long as drawing it."""
    content, about = io.BytesIO(), {"Software": mark("picture")}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        box = "tight" if fitted else None
        figure.savefig(content, format="png", dpi=110, bbox_inches=box, metadata=about)
    return content.getvalue()


def _label(axes: Any, bounds: Floats, view: View, unit: str) -> None:
    across, up = view
    suffix = f" ({unit})" if unit else ""
    axes.set(xlim=bounds[:, across], ylim=bounds[:, up])
    axes.set_xlabel("xyz"[across] + suffix, fontsize=9, labelpad=1)
    axes.set_ylabel("xyz"[up] + suffix, fontsize=9, labelpad=1)
    axes.tick_params(labelsize=8)
    axes.spines[["top", "right"]].set_visible(False)
