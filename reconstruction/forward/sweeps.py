"""Which fronts of a dissection a solve must visit. All factors of that dissection share this."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from reconstruction.core.arrays import Ints


@dataclass(frozen=True)
class Visit:
    """The `fronts` of batch number `index` that a sweep visits, with their `nodes`."""

    index: int
    fronts: Ints | slice
    nodes: Ints
    own: int

    @cached_property
    def border(self) -> tuple[Ints, csr_array | None]:
        """The distinct border nodes, and the matrix that sums the shares of several fronts."""
        nodes = self.nodes[:, self.own :].ravel()
        if len(self.nodes) == 1:
            return nodes, None
        targets, slots = np.unique(nodes, return_inverse=True)
        ones = np.ones(len(slots), np.int8)
        places = slots.astype(np.int32), np.arange(len(slots), dtype=np.int32)
        return targets, csr_array((ones, places))


Reach = list[Visit]


class Sweeps:
    """The visits to `everything`, and those that loads on a few nodes need."""

    def __init__(self, place: Ints, everything: Reach) -> None:
        self._place, self.everything = place, everything
        self._reaches: dict[bytes, Reach] = {}

    def reach(self, nodes: Ints) -> Reach:
        # Several steps of a build ask for the same optodes.
        key = nodes.tobytes()
        if key not in self._reaches:
            self._reaches[key] = self._find_reach(nodes)
        return self._reaches[key]

    def _find_reach(self, nodes: Ints) -> Reach:
        marked = np.zeros(len(self._place) + 1, bool)
        marked[self._place[nodes]] = True
        reach: Reach = []
        for whole in self.everything:
            touched = np.flatnonzero(marked[whole.nodes[:, : whole.own]].any(axis=1))
            if len(touched) == len(whole.nodes):
                reach.append(whole)
            elif len(touched):
                reach.append(Visit(whole.index, touched, whole.nodes[touched], whole.own))
            marked[whole.nodes[touched]] = True
            marked[-1] = False
        return reach
