"""A label volume, and where its voxels lie."""

from dataclasses import dataclass, field

import numpy as np

from reconstruction.core.arrays import Floats, Ints


@dataclass(frozen=True)
class NiftiForms:
    """The geometry in a NIfTI header that viewers place exactly where they place a certain file.

    `affines` (2, 4, 4) are the qform and the sform, and `codes` theirs and that of the unit.
    """

    affines: Floats
    codes: tuple[int, ...]

    @classmethod
    def of(cls, affine: Floats, unit: int = 2) -> "NiftiForms":
        """Both forms in the scanner's coordinates, by default in mm."""
        return cls(np.array([affine, affine]), (1, 1, unit))


@dataclass(frozen=True)
class VoxelGrid:
    """The voxels of a volume file, without their values.

    `affine` (4, 4) maps the index (i, j, k, 1) of a voxel to its centre in mesh coordinates.
    Viewers go by the file's `forms`, which know nothing of [mesh] voxel and scale. `names` are
    those that the file gives its labels.
    """

    affine: Floats
    shape: tuple[int, ...]
    forms: NiftiForms | None = None
    names: dict[int, str] = field(default_factory=dict)

    @property
    def steps(self) -> Floats:
        """The length of a voxel along each of the array's axes."""
        return np.asarray(np.linalg.norm(self.affine[:3, :3], axis=0))

    @property
    def voxel_volume(self) -> float:
        return float(abs(np.linalg.det(self.affine[:3, :3])))

    def points(self, indices: Floats | Ints) -> Floats:
        """The positions of voxel indices (n, 3), which need not be whole."""
        return np.asarray(indices @ self.affine[:3, :3].T + self.affine[:3, 3])

    def resampled(self, affine: Floats, shape: tuple[int, ...]) -> "VoxelGrid":
        """Another grid in the same coordinates, which viewers place on the same file."""
        if self.forms is None:
            return VoxelGrid(affine, shape, None, self.names)
        qform, sform, unit = self.forms.codes
        affines = self.forms.affines @ np.linalg.solve(self.affine, affine)
        # Without a form, a header has no origin.
        codes = qform or sform or 1, sform or qform or 1, unit
        return VoxelGrid(affine, shape, NiftiForms(affines, codes), self.names)


def upright_affine(steps: Floats) -> Floats:
    """Array axes along x, y and z, with the first voxel's outer corner at the origin."""
    affine = np.diag([*steps, 1.0])
    affine[:3, 3] = steps / 2
    return affine


@dataclass(frozen=True)
class LabelVolume:
    """A segmentation: a label for each voxel, where 0 is air, and the affine of its grid."""

    labels: Ints
    affine: Floats

    @property
    def grid(self) -> VoxelGrid:
        return VoxelGrid(self.affine, self.labels.shape)

    @property
    def filled(self) -> float:
        """The volume of all that is not air."""
        return np.count_nonzero(self.labels) * self.grid.voxel_volume

    def cropped(self) -> "LabelVolume":
        """The smallest block that holds all that is not air."""
        spans = [_span(self.labels, axis) for axis in range(3)]
        shift = np.eye(4)
        shift[:3, 3] = [span.start for span in spans]
        return LabelVolume(self.labels[tuple(spans)], self.affine @ shift)

    def thinned(self, step: float) -> "LabelVolume":
        """The same block, sampled about `step` apart along axes whose voxels are much finer."""
        shape = np.array(self.labels.shape)
        # Rounding lets a header's single precision give the same counts as double.
        wanted = np.ceil((shape * self.grid.steps / step).round(2)).clip(1)
        counts = np.where(2 * wanted <= shape, wanted, shape).astype(int)
        strides = shape / counts
        picks = [
            ((np.arange(count) + 0.5) * stride).astype(int)
            for count, stride in zip(counts, strides, strict=True)
        ]
        stretch = np.diag([*strides, 1.0])
        stretch[:3, 3] = (strides - 1) / 2
        return LabelVolume(self.labels[np.ix_(*picks)], self.affine @ stretch)

    def region_volumes(self) -> dict[int, float]:
        """The volume of each label but air."""
        labels, counts = np.unique(self.labels[self.labels != 0], return_counts=True)
        volumes = counts * self.grid.voxel_volume
        return dict(zip(labels.tolist(), volumes.tolist(), strict=True))


def _span(labels: Ints, axis: int) -> slice:
    across = tuple(other for other in range(3) if other != axis)
    filled = np.flatnonzero(labels.any(axis=across))
    return slice(filled[0], filled[-1] + 1)
