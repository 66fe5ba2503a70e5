"""A bench that is not as its configuration says: a misplaced animal, with other optics."""

from dataclasses import replace

import numpy as np

from reconstruction.core.arrays import Floats
from reconstruction.core.errors import FluostreamError
from reconstruction.forward.optics import Medium
from reconstruction.geometry.mesh import Mesh
from reconstruction.setup.config import Config

_WAVES = 64


def misplaced(config: Config) -> Config:
    """The configuration with the pose, the beams and the stage's axis where they truly are."""
    bench = config.noise.bench
    if bench is None:
        return config
    pose = {
        "shift": _sum(config.pose.shift, bench.shift),
        "turn": _sum(config.pose.turn, bench.turn),
    }
    offset = _sum(config.sources.offset, bench.beam_offset)
    changes = {
        "pose": config.pose.model_copy(update=pose),
        "sources": config.sources.model_copy(update={"offset": offset}),
        "stage": config.stage
        and config.stage.model_copy(
            update={"center": _sum(config.stage.center, bench.axis_offset)}
        ),
    }
    return config.model_copy(update=changes)


def true_media(config: Config, mesh: Mesh, media: list[Medium]) -> list[Medium]:
    """The excitation and the emission medium, with the bench's factors and blotches."""
    bench = config.noise.bench
    if bench is None:
        return media
    if not all(medium.depth.all() for medium in media):
        raise FluostreamError("[noise.bench] needs optics with mua and musp.")
    rng = np.random.default_rng([config.noise.seed, 4])
    absorption, scattering = (
        factor * np.exp(spread * _smooth_noise(mesh.points, bench.blotch_size, rng))[mesh.cells]
        for factor, spread in (
            (bench.mua_factor, bench.mua_blotches),
            (bench.musp_factor, bench.musp_blotches),
        )
    )
    return [
        _scaled(media[0], absorption, scattering),
        _scaled(
            media[1],
            bench.emission_mua_factor * absorption,
            bench.emission_musp_factor * scattering,
        ),
    ]


def _scaled(medium: Medium, absorption: Floats, scattering: Floats) -> Medium:
    return replace(medium, depth=medium.depth / scattering).absorbing(medium.mu * absorption)


def _smooth_noise(points: Floats, size: float, rng: np.random.Generator) -> Floats:
    """A random field of variance 1 and correlation exp(-r² / 2 size²), the same on any mesh."""
    waves = rng.standard_normal((points.shape[1], _WAVES)) / size
    phases = rng.uniform(0, 2 * np.pi, _WAVES)
    return np.asarray(np.sqrt(2 / _WAVES) * np.cos(points @ waves + phases).sum(axis=1))


def _sum(given: list[float] | None, error: list[float] | None) -> list[float] | None:
    if not (given and error):
        return given or error
    if len(given) != len(error):
        raise FluostreamError("Each vector in [noise.bench] needs one number for each axis.")
    return [a + b for a, b in zip(given, error, strict=True)]
