"""The simulated scanner. It solves the full finite element model, never the reduced one."""

from collections.abc import Iterator
from os import PathLike
from typing import Any

import numpy as np

from reconstruction.core.arrays import Floats, blocks
from reconstruction.core.errors import FluostreamError
from reconstruction.forward.fields import OptodeFields, factorise, unit_columns
from reconstruction.readers.readings import Scan
from reconstruction.setup.config import Config
from reconstruction.setup.config_file import load_config
from reconstruction.setup.pairs import dark_offsets, linked_pairs
from reconstruction.setup.problem import make_problem, memory_of, refine_problem
from reconstruction.setup.simulation_config import Inclusion
from simulator import phantom
from simulator.noise import Instrument

_SOURCES_AT_ONCE = 32

# A source, its readings, and its excitation readings if the optodes are points.
Frame = tuple[int, Floats, Floats | None]


class SimulatedScanner:
    """The scanner that a configuration, or its file, describes."""

    def __init__(self, config: Config | str | PathLike[str]) -> None:
        self.config = config = config if isinstance(config, Config) else load_config(config)
        problem = make_problem(config)
        self.signature = problem.signature
        self._phantom = (
            phantom.default_phantom(problem) if config.phantom is None else config.phantom
        )
        self._coarse_mesh, self._links = problem.mesh, linked_pairs(config, problem)
        sources, detectors = len(problem.sources), len(problem.detectors)
        self._instrument = Instrument(config.noise, sources, detectors)
        darks = config.readings.dark, config.readings.excitation_dark
        self._darks = [dark_offsets(dark, detectors) for dark in darks]

        self._problem = problem = refine_problem(problem, config)
        density = self._density(0)
        if self._phantom and not density.any():
            raise FluostreamError(
                "The phantom covers no node of the mesh. Check its centres and radii."
            )
        excitation, emission = factorise(problem, memory_of(config))
        nodes = np.arange(len(problem.mesh.points))
        self._lighting = OptodeFields(excitation, problem.sources, nodes)
        self._reading = OptodeFields(emission, problem.detectors, nodes)
        self._full_scales = [0.0, 0.0]
        if config.noise.read or config.noise.photons:
            pilot = np.arange(sources)[:, None] == np.linspace(0, sources - 1, 16).round()
            self._full_scales = [float(x.max()) for x in self._light(1.0 * pilot, density)]

    def truth(self, scan: int = 0) -> Floats:
        """The concentration during that scan, on the nodes of the model's mesh."""
        return phantom.concentration(self._inclusions(scan), self._coarse_mesh.points)

    def record(self, scan: int = 0) -> Scan:
        """All readings of that scan. The same scan of the same configuration reads the same."""
        _, readings, excitation = zip(*self.frames(scan), strict=True)
        light = None if excitation[0] is None else np.column_stack(excitation)
        label = self.config.scan.label
        return Scan(np.column_stack(readings), light, label, self.metadata(scan), self.signature)

    def frames(self, scan: int) -> Iterator[Frame]:
        """The scan source by source, solved for as it goes."""
        problem, density = self._problem, self._density(scan)
        saturation = self.config.readings.saturation
        for columns in blocks(len(problem.sources), _SOURCES_AT_ONCE):
            light = self._light(unit_columns(len(problem.sources), columns), density)
            for column, source in enumerate(range(columns.start, columns.stop)):
                measured = problem.detectors.live & problem.sources.live[source]
                if self._links is not None:
                    measured = measured & self._links[:, source]
                channels = []
                for channel, perfect in enumerate(light):
                    scale = self._full_scales[channel]
                    values = self._instrument.read(perfect[:, column], scale, scan, source, channel)
                    values = np.minimum(values + self._darks[channel], saturation or np.inf)
                    channels.append(np.where(measured, values, np.nan))
                yield source, channels[0], channels[1] if len(channels) > 1 else None

    def metadata(self, scan: int) -> dict[str, Any]:
        """What travels with the scan, so that a picture can show the truth beside the image."""
        keys = {"shape", "center", "radius", "value"}
        return {"phantom": [item.model_dump(include=keys) for item in self._inclusions(scan)]}

    def _inclusions(self, scan: int) -> list[Inclusion]:
        return phantom.at_scan(self._phantom, scan, self._coarse_mesh)

    def _density(self, scan: int) -> Floats:
        mesh = self._problem.mesh
        return mesh.lumped_mass * phantom.concentration(self._inclusions(scan), mesh.points)

    def _light(self, mixtures: Floats, density: Floats) -> list[Floats]:
        """The emission at the detectors and, for point optodes, the excitation there."""
        excitation = self._lighting.apply(mixtures)
        light = [self._reading.adjoint(excitation, density)]
        if self._problem.has_point_optodes:
            light.append(self._problem.detectors.loads.T @ excitation)
        return light
