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
_OUTSIDE = -1


class PictureView:
    """The slices side by side at one scale, with captions, a scale bar and a colour bar."""

    def __init__(self, picture: Picture) -> None:
        self._picture = picture

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        colour = console.color_system in ("truecolor", "256") and not console.no_color
        yield from _drawn(self._picture, options.max_width, options.height or 20, colour)


@lru_cache(maxsize=1)
def _drawn(picture: Picture, width: int, height: int, colour: bool) -> list[Segment | Text]:
    image, slices = picture.image, picture.slices
    room = width - _GAP * len(slices), 2 * (height - 2)
    across, up = zip(*(pixels.shape for pixels in slices.values()), strict=True)
    zoom = min(room[0] / sum(across), room[1] / max(up))
    if zoom * min(across) < 1:
        return []
    top, rows = max(image.maximum, 0), -(-int(zoom * max(up)) // 2)
    tiles = [_levels(pixels / (top or 1), zoom, 2 * rows) for pixels in slices.values()]
    # What is left of the width is shared out, which leaves room for the captions.
    spare = (width - sum(tile.shape[1] for tile in tiles)) // len(tiles)
    sides = ((0, 0), (spare // 2, spare - spare // 2))
    tiles = [np.pad(tile, sides, constant_values=_OUTSIDE) for tile in tiles]
    levels = np.hstack(tiles)
    drawn: list[Segment | Text] = []
    for upper, lower in zip(levels[::2].tolist(), levels[1::2].tolist(), strict=True):
        cells = (_cell(*pair, colour) for pair in zip(upper, lower, strict=True))
        drawn += [*cells, Segment.line()]
    captions = "".join(
        _caption(picture, axes).center(tile.shape[1])
        for axes, tile in zip(slices, tiles, strict=True)
    )
    drawn.append(Text(captions, "dim", no_wrap=True, overflow="crop"))
    return [*drawn, _legend(top, image.pixel / zoom, image.unit, width, colour)]


def _levels(pixels: Floats, zoom: float, rows: int) -> Ints:
    """Colour levels, resampled, with the second axis pointing up and centred in `rows`."""
    counts = [max(int(zoom * size), 1) for size in pixels.shape]
    nearest = (
        ((np.arange(count) + 0.5) * size / count).astype(int)
        for count, size in zip(counts, pixels.shape, strict=True)
    )
    values = pixels[np.ix_(*nearest)].T[::-1]
    levels = np.where(np.isnan(values), _OUTSIDE, np.clip(values * _LEVELS, 0, _LEVELS - 1))
    above = (rows - len(levels)) // 2
    padding = ((above, rows - len(levels) - above), (0, 0))
    return np.asarray(np.pad(levels.astype(int), padding, constant_values=_OUTSIDE))


@lru_cache(maxsize=(_LEVELS + 1) ** 2)
def _cell(upper: int, lower: int, colour: bool) -> Segment:
    inside = [level for level in (upper, lower) if level != _OUTSIDE]
    if not inside:
        return Segment(" ")
    if not colour:
        return Segment(_SHADES[sum(inside) * len(_SHADES) // (len(inside) * _LEVELS)])
    if len(inside) == 1:
        return Segment("▄" if upper == _OUTSIDE else "▀", Style(color=_COLOURS[inside[0]]))
    return Segment("▀", Style(color=_COLOURS[upper], bgcolor=_COLOURS[lower]))


def _caption(picture: Picture, axes: str) -> str:
    peak = dict(zip("xyz", picture.image.peak, strict=False))
    directions = f"{axes[0]}→ {axes[1]}↑"
    if fixed := [
        f"{axis}={length_text(value)}" for axis, value in peak.items() if axis not in axes
    ]:
        return f"{directions} {fixed[0]}"
    return f"{directions}  peak at {point_text(peak.values())}"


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
