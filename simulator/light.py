"""The light that perfect detectors would read, from the full finite element model."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, eye_array

from reconstruction.core.arrays import Floats, blocks
from reconstruction.core.memory import Memory
from reconstruction.core.threads import serial_blas
from reconstruction.forward.fields import OptodeFields, factorise, unit_columns
from reconstruction.forward.problem import Problem

_SOURCES_AT_ONCE = 32
# What is kept from one scan to the next. Beyond it, fields are solved for again.
_KEPT_BYTES = 400e6


@dataclass(frozen=True)
class Glow:
    """A fluorophore of `factor` times `density`, which is ∫c by node.

    A `name` promises the same density whenever that name comes again.
    """

    density: Floats
    factor: float = 1.0
    name: Hashable | None = None


class Light:
    """The forward solver. It takes a block of sources at a time, and keeps what it can.

    Light is held at the few nodes that detectors touch, so nothing here grows with the pixels.
    """

    def __init__(self, problem: Problem, memory: Memory) -> None:
        self.blocks = blocks(len(problem.sources), _SOURCES_AT_ONCE)
        excitation, emission = factorise(problem, memory)
        nodes, loads = np.arange(len(problem.mesh.points)), problem.detectors.loads
        self._touched = np.flatnonzero(np.diff(loads.indptr))
        self._readings = [csr_array(v.detectors.loads[self._touched].T) for v in problem.views]
        self._sources_in_view = len(problem.sources) // problem.view_count
        probes = replace(
            problem.detectors,
            positions=problem.mesh.points[self._touched],
            loads=csr_array(eye_array(len(nodes), format="csc")[:, self._touched]),
        )
        self._lighting = OptodeFields(excitation, problem.sources, nodes)
        self._probing = OptodeFields(emission, probes, nodes)
        self._kept: dict[Hashable, Floats] = {}
        self._room = min(_KEPT_BYTES, memory.available() / 4)
        self._probes_fit = 8 * len(nodes) * len(self._touched) < _KEPT_BYTES / 8

    def read(self, source: int, light: Floats) -> Floats:
        """What the detectors of this source's view read of its column from `of_block`."""
        return np.asarray(self._readings[source // self._sources_in_view] @ light)

    def of_block(self, block: slice, glows: list[Glow]) -> tuple[Floats, Floats]:
        """The emission and the excitation, with a column for each source of the block."""
        fields = self._keep(("fields", block.start), lambda: self._fields(block))
        emission = np.zeros((len(self._touched), fields.shape[1]))
        for glow in glows:
            emission += glow.factor * self._emission(glow, block, fields)
        return emission, fields[self._touched]

    def of_sources(self, mixtures: Floats, density: Floats) -> tuple[Floats, Floats]:
        """The same for any mixtures (sources, n) of the sources, and one density."""
        fields = self._lighting.apply(mixtures)
        return self._probing.adjoint(fields, density), fields[self._touched]

    def _fields(self, block: slice) -> Floats:
        return self._lighting.apply(unit_columns(self._lighting.count, block))

    def _emission(self, glow: Glow, block: slice, fields: Floats) -> Floats:
        def solved() -> Floats:
            return self._probing.adjoint(fields, glow.density)

        if glow.name is not None:
            return self._keep((glow.name, block.start), solved)
        if not self._probes_fit:
            return solved()
        lit = np.flatnonzero(glow.density)
        with serial_blas():
            return np.asarray(self._probe_fields[lit].T @ (glow.density[lit, None] * fields[lit]))

    @cached_property
    def _probe_fields(self) -> Floats:
        return self._probing.apply(np.eye(len(self._touched)))

    def _keep(self, key: Hashable, make: Callable[[], Floats]) -> Floats:
        if key in self._kept:
            return self._kept[key]
        made = make()
        if made.nbytes <= self._room:
            self._kept[key] = made
            self._room -= made.nbytes
        return made
