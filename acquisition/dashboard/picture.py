"""An image in character cells, each of which shows two square pixels."""

from functools import lru_cache

import numpy as np
from matplotlib import colormaps
from rich.color import Color
from rich.console import Console, ConsoleOptions, RenderResult
from rich.segment import Segment
from rich.style import Style
from rich.text import Text

from acquisition.dashboard.board import Picture
from reconstruction.core.arrays import Floats, Ints
from reconstruction.core.errors import length_text, point_text

_LEVELS = 64
_COLOURS = [
    Color.from_rgb(*rgba[:3])
    for rgba in colormaps["inferno"](np.linspace(0, 1, _LEVELS), bytes=True).tolist()
]
_SHADES = "·░▒▓█"
_GAP = 2
# Beside the levels from 0 up.
_OUTSIDE, _OUTLINE = -1, _LEVELS
# A grey that shows on dark and on light terminals.
_COLOURS.append(Color.from_rgb(110, 120, 135))

# Rows of tiles, each named by the axes that run across and up it.
Arrangement = list[list[str]]


class PictureView:
    """The views of an image at one scale, with captions, a scale bar and a colour bar."""

    def __init__(self, picture: Picture) -> None:
        self._picture = picture

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        colour = console.color_system in ("truecolor", "256") and not console.no_color
        yield from _drawn(self._picture, options.max_width, options.height or 20, colour)


@lru_cache(maxsize=1)
def _drawn(picture: Picture, width: int, height: int, colour: bool) -> list[Segment | Text]:
    """Projections show every target. A message may hold slices alone."""
    image, layers = picture.image, picture.projections or picture.slices
    sizes = {
        axis: size
        for axes, pixels in layers.items()
        for axis, size in zip(axes, pixels.shape, strict=True)
    }
    layers = layers | {axes[::-1]: pixels.T for axes, pixels in layers.items()}
    arrangement = max(_arrangements(sizes), key=lambda rows: _zoom(rows, sizes, width, height))
    zoom = _zoom(arrangement, sizes, width, height)
    if zoom * max(sizes.values()) < 2:
        return []
    top = max(image.maximum, 0)
    drawn: list[Segment | Text] = []
    for row in arrangement:
        lines = -(-max(int(zoom * sizes[axes[1]]) for axes in row) // 2)
        tiles = [_levels(layers[axes] / (top or 1), zoom, 2 * max(lines, 1)) for axes in row]
        # What is left of the width is shared out, which leaves room for the captions.
        spare = max(width - sum(tile.shape[1] for tile in tiles), 0) // len(tiles)
        sides = ((0, 0), (spare // 2, spare - spare // 2))
        tiles = [np.pad(tile, sides, constant_values=_OUTSIDE) for tile in tiles]
        drawn += _segments(np.hstack(tiles), colour)
        captions = [
            _caption(picture, axes, tile.shape[1]) for axes, tile in zip(row, tiles, strict=True)
        ]
        drawn.append(Text("".join(captions), "dim", no_wrap=True, overflow="crop"))
    return [*drawn, _legend(top, image.pixel / zoom, image.unit, width, colour)]


def _arrangements(sizes: dict[str, int]) -> list[Arrangement]:
    if len(sizes) == 2:
        return [[["".join(sizes)]]]
    long = max(sizes, key=sizes.__getitem__)
    first, second = (axis for axis in sizes if axis != long)
    return [
        [["xy", "xz", "yz"]],
        [["xy", "xz"], ["yz"]],
        [[first + long, second + long, first + second]],
        [[long + first], [long + second, first + second]],
    ]


def _zoom(arrangement: Arrangement, sizes: dict[str, int], width: int, height: int) -> float:
    """Screen pixels to one of the image. Each row has a caption, and the last the legend too."""
    across = min(
        (width - _GAP * len(row)) / sum(sizes[axes[0]] for axes in row) for row in arrangement
    )
    # Every row but the last may end in half a line.
    room = 2 * (height - len(arrangement) - 1) - (len(arrangement) - 1)
    return min(across, room / sum(max(sizes[axes[1]] for axes in row) for row in arrangement))


def _levels(pixels: Floats, zoom: float, rows: int) -> Ints:
    """Colour levels, resampled, with the second axis pointing up and centred in `rows`."""
    values = _resampled(_resampled(pixels, zoom).T, zoom)[::-1]
    inside = np.pad(~np.isnan(values), 1)
    within = inside[:-2, 1:-1] & inside[2:, 1:-1] & inside[1:-1, :-2] & inside[1:-1, 2:]
    levels = np.clip(values * _LEVELS, 0, _LEVELS - 1)
    # The outline gives way to a target that reaches the skin.
    levels[~within & (values < 0.25)] = _OUTLINE
    levels[np.isnan(values)] = _OUTSIDE
    above = (rows - len(levels)) // 2
    padding = ((above, rows - len(levels) - above), (0, 0))
    return np.asarray(np.pad(levels.astype(int), padding, constant_values=_OUTSIDE))


def _resampled(pixels: Floats, zoom: float) -> Floats:
    """Along the first axis. Pixels that merge keep their largest value, so no target is lost."""
    count = max(int(zoom * len(pixels)), 1)
    centred = 0.5 if zoom > 1 else 0
    starts = ((np.arange(count) + centred) * len(pixels) / count).astype(int)
    return pixels[starts] if zoom > 1 else np.asarray(np.fmax.reduceat(pixels, starts))


def _segments(levels: Ints, colour: bool) -> list[Segment]:
    segments = []
    for upper, lower in zip(levels[::2].tolist(), levels[1::2].tolist(), strict=True):
        segments += [_cell(*pair, colour) for pair in zip(upper, lower, strict=True)]
        segments.append(Segment.line())
    return segments


@lru_cache(maxsize=2 * (_LEVELS + 2) ** 2)
def _cell(upper: int, lower: int, colour: bool) -> Segment:
    inside = [level for level in (upper, lower) if level != _OUTSIDE]
    if not inside:
        return Segment(" ")
    if not colour:
        total = sum(level for level in inside if level != _OUTLINE)
        return Segment(_SHADES[total * len(_SHADES) // (len(inside) * _LEVELS)])
    if len(inside) == 1:
        return Segment("▄" if upper == _OUTSIDE else "▀", Style(color=_COLOURS[inside[0]]))
    return Segment("▀", Style(color=_COLOURS[upper], bgcolor=_COLOURS[lower]))


def _caption(picture: Picture, axes: str, width: int) -> str:
    """The directions, and what else there is room for."""
    peak = dict(zip("xyz", picture.image.peak, strict=False))
    detail = f" peak at {point_text(peak.values())}"
    for axis in peak.keys() - set(axes):
        detail = f"max along {axis}" if picture.projections else f"{axis}={length_text(peak[axis])}"
    directions = f"{axes[0]}→ {axes[1]}↑"
    whole = f"{directions} {detail}"
    return (whole if len(whole) < width else directions).center(width)


def _legend(top: float, cell: float, unit: str, width: int, colour: bool) -> Text:
    """The colour bar, and a bar of a round length that is about a sixth of the width."""
    decade = 10 ** np.floor(np.log10(cell * width / 6))
    length = max(step * decade for step in (1, 2, 5) if step * decade <= cell * width / 5.99)
    legend = Text("0 ", justify="center", no_wrap=True, overflow="crop")
    for level in np.linspace(0, _LEVELS - 1, min(width // 4, 32)).astype(int).tolist():
        swatch = _cell(level, level, colour)
        legend.append(swatch.text, swatch.style)
    legend.append(f" {top:.3g}{'/' * bool(unit)}{unit}   ")
    legend.append(f"{'━' * round(length / cell)} {length:g} {unit}".rstrip())
    return legend
