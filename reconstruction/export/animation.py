"""A series as an animated GIF."""

import io
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from reconstruction.core.arrays import Floats
from reconstruction.core.atomic import mark, write_atomically
from reconstruction.geometry.sampling import Grid, GridSampler
from reconstruction.model.scene import Scene

_COLOURS = "inferno"
_PLAYING_MS = 12_000


def write_gif(
    path: Path, scene: Scene, images: Iterable[Floats], captions: Sequence[str], top: float
) -> None:
    """All frames share one colour scale, from zero to `top`, so that a change shows as one."""
    frames = _frames(scene, images, captions, top if top > 0 else 1.0)
    duration = int(np.clip(round(_PLAYING_MS / len(captions), -1), 20, 500))
    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        options = {"duration": duration, "loop": 0, "comment": mark("picture")}
        next(frames).save(content, "GIF", save_all=True, append_images=frames, **options)
    write_atomically(path, content.getbuffer())


class _Views:
    """A flat image as it is; a solid one by its largest values along each of its short axes.

    A slice would miss whatever lights up later, elsewhere.
    """

    def __init__(self, scene: Scene) -> None:
        mesh = scene.mesh
        sizes = np.ptp(mesh.bounds, axis=0)
        samples = 160_000 if mesh.dimension == 2 else 600_000
        self.grid = Grid.around(mesh, float(sizes.prod() / samples) ** (1 / mesh.dimension))
        self._sampler = GridSampler(mesh, self.grid)
        self.across, *self.ups = np.argsort(-sizes.round(6), kind="stable").tolist()
        if mesh.dimension == 2:
            self.across, self.ups = 0, [1]
        self.width, self.heights = sizes[self.across], sizes[self.ups]

    def __call__(self, image: Floats) -> list[Floats]:
        samples = self._sampler(image).transpose(*self.ups, self.across)
        if len(self.ups) == 1:
            return [samples]
        return [np.fmax.reduce(samples, axis=1), np.fmax.reduce(samples, axis=0)]


def _frames(
    scene: Scene, images: Iterable[Floats], captions: Sequence[str], top: float
) -> Iterator[Image.Image]:
    views, palette = _Views(scene), _palette()
    figure, pictures = _layout(scene, views, top)
    title = figure.suptitle(" ", x=0.02, ha="left", parse_math=False)
    canvas: Any = FigureCanvasAgg(figure)
    canvas.draw()
    background = canvas.copy_from_bbox(figure.bbox)
    for image, caption in zip(images, captions, strict=True):
        canvas.restore_region(background)
        title.set_text(caption)
        figure.draw_artist(title)
        for picture, pixels in zip(pictures, views(image), strict=True):
            picture.set_data(pixels)
            figure.draw_artist(picture)
        drawn = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        yield drawn.quantize(palette=palette, dither=Image.Dither.NONE)


def _layout(scene: Scene, views: _Views, top: float) -> tuple[Figure, list[Any]]:
    inches = min(5.5 / views.width, 5 / views.heights.sum())
    size = max(inches * views.width, 3.5) + 1.9, max(inches * views.heights.sum(), 2) + 1.1
    figure = Figure(figsize=size, dpi=100, layout="constrained")
    panels = figure.subplots(
        len(views.ups), sharex=True, squeeze=False, height_ratios=views.heights
    )[:, 0]
    unit = f" ({scene.unit})" if scene.unit else ""
    pictures = []
    for axes, up in zip(panels, views.ups, strict=True):
        extent = (*views.grid.extent(views.across), *views.grid.extent(up))
        empty = np.full((1, 1), np.nan)
        pictures.append(axes.imshow(empty, _COLOURS, vmin=0, vmax=top, origin="lower"))
        pictures[-1].set(extent=extent, interpolation="nearest")
        axes.set_ylabel("xyz"[up] + unit)
    panels[-1].set_xlabel("xyz"[views.across] + unit)
    quantity = "yield (1/mm)" if scene.unit else "concentration"
    label = quantity if len(panels) == 1 else f"largest {quantity} in the line of sight"
    figure.colorbar(pictures[0], ax=list(panels), label=label)
    return figure, pictures


def _palette() -> Image.Image:
    """One for all frames, which would flicker if each chose its own."""
    scale = colormaps[_COLOURS](np.linspace(0, 1, 224), bytes=True)[:, :3]
    greys = np.repeat(np.linspace(255, 0, 32).astype(np.uint8), 3)
    palette = Image.new("P", (1, 1))
    palette.putpalette(greys.tobytes() + scale.tobytes())
    return palette
