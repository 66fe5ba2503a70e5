"""Where the anatomy lies in the scanner."""

import warnings
from dataclasses import dataclass
from itertools import islice, permutations

import numpy as np

from reconstruction.core.arrays import Floats
from reconstruction.core.errors import FluostreamError
from reconstruction.geometry.mesh import Mesh
from reconstruction.geometry.motion import Motion
from reconstruction.readers.fiducials import read_fiducials
from reconstruction.setup.config import Config
from reconstruction.setup.layouts import vector

# Shares of the fiducials' spread. They must be this far off a line, and agree this well: without
# a warning, and at all.
_OFF_LINE, _CLOSE, _MATCHING = 0.05, 0.04, 0.1
_MOST_ORDERS = 720


@dataclass(frozen=True)
class Fiducials:
    """Points that are known both in the anatomy's coordinates and in the scanner's."""

    anatomy: Floats
    scanner: Floats

    @property
    def motion(self) -> Motion:
        return Motion.between(self.anatomy, self.scanner)

    @property
    def error(self) -> float:
        """The fiducial registration error: the root mean square of what the motion leaves."""
        return _rms(self.motion(self.anatomy) - self.scanner)


def pose_of(config: Config, mesh: Mesh) -> Motion:
    """From the anatomy's coordinates to the scanner's, before a stage turns."""
    pose, first = config.pose, first_pose(config, mesh)
    shift = vector("pose.shift", pose.shift, mesh) if pose.shift else 0.0
    turn = _rotation_vector("pose.turn", pose.turn, mesh)
    # By default it turns about the middle of the body.
    middle = first(mesh.bounds.mean(axis=0))
    center = vector("pose.center", pose.center, mesh) if pose.center else middle
    return Motion.of(turn, center, shift).after(first)


def first_pose(config: Config, mesh: Mesh) -> Motion:
    """The pose that the fiducials give, on top of which `turn` and `shift` act."""
    fiducials = fiducials_of(config, mesh)
    return fiducials.motion if fiducials else Motion.identity(mesh.dimension)


def fiducials_of(config: Config, mesh: Mesh) -> Fiducials | None:
    """The configuration's fiducials, if a rigid motion takes one set to the other."""
    first, second = config.pose.anatomy_fiducials, config.pose.scanner_fiducials
    if first is None or second is None:
        return None
    # The anatomy's were picked on its file, so they are in the unit of that.
    anatomy = read_fiducials(first, mesh.dimension) * config.mesh.scale
    scanner = read_fiducials(second, mesh.dimension)
    if len(anatomy) != len(scanner) or len(anatomy) < 3:
        raise FluostreamError(
            f"{first} has {len(anatomy)} fiducials and {second} has {len(scanner)}. Give the same "
            "three or more points in both, in the same order."
        )
    for path, points in ((first, anatomy), (second, scanner)):
        spreads = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
        if spreads[mesh.dimension - 2] <= _OFF_LINE * spreads[0]:
            raise FluostreamError(
                f"The fiducials in {path} are collinear, or nearly: they lie on one line, and "
                "leave the turn about it open. Add one that lies well off that line."
            )
    found = Fiducials(anatomy, scanner)
    size = _rms(scanner - scanner.mean(axis=0))
    if found.error > _CLOSE * size:
        cause = _cause_of_mismatch(found, size)
        message = (
            f"The fiducials in {first} and {second} do not match: the best pose leaves them "
            f"{found.error:.2g} apart. {cause or 'Check that they are the same points.'}"
        )
        if cause or found.error > _MATCHING * size:
            raise FluostreamError(message)
        warnings.warn(message, stacklevel=2)
    return found


def _cause_of_mismatch(found: Fiducials, size: float) -> str:
    """A mistake without which the points would match far better, or "" if there is none."""
    anatomy, scanner = found.anatomy, found.scanner
    ratio = _rms(anatomy - anatomy.mean(axis=0)) / size
    mirrored = anatomy * [-1, *np.ones(anatomy.shape[1] - 1)]
    mended = {
        "One set is the mirror image of the other: one of its axes is reversed.": mirrored,
        f"The anatomy's lie {ratio:.3g} times as far apart. Check their units.": anatomy / ratio,
    }
    for order in islice(permutations(range(len(anatomy))), _MOST_ORDERS):
        numbers = ", ".join(str(index + 1) for index in order)
        mended[f"They would if the anatomy's were in the order {numbers}."] = anatomy[list(order)]
    bound = min(found.error / 3, _CLOSE * size)
    return next((why for why, to in mended.items() if Fiducials(to, scanner).error < bound), "")


def _rms(offsets: Floats) -> float:
    return float(np.linalg.norm(offsets) / np.sqrt(len(offsets)))


def view_motions(config: Config, mesh: Mesh) -> list[Motion]:
    """From the anatomy's coordinates to the scanner's, at each angle of the stage."""
    pose, stage = pose_of(config, mesh), config.stage
    if stage is None:
        return [pose]
    axis = _rotation_vector("stage.axis", stage.axis, mesh)
    axis = axis / np.linalg.norm(axis)
    center = vector("stage.center", stage.center, mesh)
    return [Motion.of(angle * axis, center).after(pose) for angle in stage.angles]


def _rotation_vector(key: str, values: list[float], mesh: Mesh) -> Floats:
    if mesh.dimension == 2 and any(values[:2]):
        raise FluostreamError(f"A flat mesh turns only about z, so {key} must begin with 0, 0.")
    return np.array(values, float)
