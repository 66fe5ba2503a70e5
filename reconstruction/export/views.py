"""From which sides a body is shown."""

import numpy as np

from reconstruction.core.arrays import Floats

# The axes of the mesh that run across and up a panel.
View = tuple[int, int]


def views_of(bounds: Floats) -> list[View]:
    """The views along each axis of a body. A long one lies on its side."""
    sizes = np.ptp(bounds, axis=0)
    if len(sizes) == 2:
        return [(0, 1)]
    longest = int(sizes.argmax())
    first, second = (axis for axis in range(3) if axis != longest)
    if sizes[longest] < 1.5 * np.median(sizes):
        return [(0, 1), (0, 2), (1, 2)]
    return [(longest, first), (longest, second), (first, second)]


def normal_of(view: View) -> int:
    return 3 - sum(view)
