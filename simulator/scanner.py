"""The simulated scanner. It solves the full finite element model, never the reduced one."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import replace
from functools import lru_cache, partial
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from reconstruction.core.arrays import Floats
from reconstruction.core.errors import FluostreamError
from reconstruction.core.signature import Signature
from reconstruction.readers.readings import Scan
from reconstruction.setup.config import Config
from reconstruction.setup.config_file import load_config
from reconstruction.setup.problem import make_problem, memory_of, pixel_detectors, refine_problem
from reconstruction.setup.simulation_config import Inclusion
from simulator import bench, phantom
from simulator.light import Glow, Light
from simulator.noise import Instrument

# A source, its readings, and its excitation readings if the optodes are points.
Frame = tuple[int, NDArray[Any], NDArray[Any] | None]


class SimulatedScanner:
    """The scanner that a configuration, or its file, describes.

    `frame_shape` is the (rows, columns) of a camera's frames, and None for other detectors.
    """

    def __init__(self, config: Config | str | PathLike[str]) -> None:
        self.config = config = config if isinstance(config, Config) else load_config(config)
        placed = bench.misplaced(config)
        coarse = make_problem(placed, alter=partial(bench.true_media, config))
        self.signature = coarse.signature
        if config.noise.bench:
            # Like a real scanner, this one does not know the animal that it scans.
            self.signature = Signature(len(coarse.sources), coarse.pixels)
        self.frame_shape = coarse.binning.frame if coarse.binning else None
        self._two_channels = coarse.has_point_optodes
        if not self._two_channels and (config.noise.camera or config.noise.bleed):
            raise FluostreamError(
                '[noise] camera and bleed need excitation readings, which kind = "boundary" '
                "does not give. Remove them."
            )
        pixels = replace(coarse, detectors=pixel_detectors(placed, coarse), binning=None)
        self._instrument = Instrument(config, pixels, self.frame_shape)
        fine = refine_problem(pixels, placed)

        given = config.phantom
        self._phantom = phantom.default_phantom(coarse) if given is None else given
        averaged = config.version > 1
        self._model_body = phantom.Body(coarse.mesh, coarse.regions, averaged)
        self._body = phantom.Body(fine.mesh, fine.regions, averaged)
        self._forms = lru_cache(2)(self._forms_at)
        self._first_forms = self._forms(0)
        if self._phantom and not any(form.any() for form in self._first_forms):
            raise FluostreamError(
                "The phantom covers no node of the mesh. Check its centres and radii."
            )
        self._light = Light(fine, memory_of(config))
        self._expose()

    def truth(self, scan: int = 0) -> Floats:
        """The concentration during that scan, on the nodes of the model's mesh."""
        return self._model_body.concentration(self._inclusions(scan))

    def record(
        self, scan: int = 0, concentration: Callable[[Floats], ArrayLike] | None = None
    ) -> Scan:
        """All readings of that scan. The same scan of the same configuration reads the same.

        `concentration` takes the place of the phantom: it gives the values at points (n, d).
        """
        if concentration is None:
            frames, metadata = self.frames(scan), self.metadata(scan)
        else:
            frames, metadata = self._frames(scan, [self._glow_of(concentration)]), {}
        _, readings, excitation = zip(*frames, strict=True)
        light = None if excitation[0] is None else np.column_stack(excitation)
        label = self.config.scan.label
        return Scan(np.column_stack(readings), light, label, metadata, self.signature)

    def frames(self, scan: int) -> Iterator[Frame]:
        """The scan source by source, solved for as it goes."""
        return self._frames(scan, self._glows(scan))

    def dark_frames(self, count: int) -> NDArray[np.uint16]:
        """Pixels × frames of a simulated camera with the laser off."""
        if not self.config.noise.camera:
            raise FluostreamError("Only a camera has dark frames. Add [noise.camera].")
        return np.column_stack([self._instrument.dark_frame(number) for number in range(count)])

    def metadata(self, scan: int) -> dict[str, Any]:
        """What travels with the scan, so that a picture can show the truth beside the image."""
        inclusions = self._inclusions(scan)
        amounts = [
            inclusion.value * float(form.sum())
            for inclusion, form in zip(inclusions, self._forms(scan), strict=True)
        ]
        metadata = phantom.described(inclusions, amounts)
        return metadata | {"averaged": True} if self._body.averaged else metadata

    def _frames(self, scan: int, glows: list[Glow]) -> Iterator[Frame]:
        for source, emission, excitation in self._perfect(glows):
            direct = excitation if self._two_channels else None
            yield source, *self._instrument.read(emission, direct, scan, source)

    def _perfect(self, glows: list[Glow]) -> Iterator[tuple[int, Floats, Floats]]:
        light = self._light
        for block in light.blocks:
            emission, excitation = light.of_block(block, glows)
            for column, source in enumerate(range(block.start, block.stop)):
                channels = emission[:, column], excitation[:, column]
                yield source, light.read(source, channels[0]), light.read(source, channels[1])

    def _expose(self) -> None:
        """Set the instrument's scales once, so that they do not follow the phantom's course."""
        noise, instrument = self.config.noise, self._instrument
        if noise.camera:
            peaks = [instrument.brightest(source, light) for source, _, light in self._perfect([])]
            instrument.set_powers(np.array(peaks))
        elif noise.read or noise.photons:
            sources = self.signature.sources
            pilots = np.linspace(0, sources - 1, 16).round().astype(int)
            density = self._density(range(len(self._phantom)), self._first_forms)
            channels = self._light.of_sources(np.eye(sources)[:, pilots], density)
            emission, excitation = (
                np.array(list(map(self._light.read, pilots, light.T))) for light in channels
            )
            instrument.set_full_scales(emission, excitation)

    def _inclusions(self, scan: int) -> list[Inclusion]:
        return phantom.at_scan(self._phantom, scan, self._body.mesh)

    def _forms_at(self, scan: int) -> list[Floats]:
        """∫c by node for each inclusion, were its value 1."""
        forms = []
        for number, inclusion in enumerate(self._inclusions(scan)):
            if scan and not self._phantom[number].velocity:
                forms.append(self._first_forms[number])
            else:
                forms.append(self._body.mesh.lumped_mass * self._body.form(inclusion))
        return forms

    def _density(self, numbers: Iterable[int], forms: list[Floats]) -> Floats:
        density = np.zeros(len(self._body.mesh.points))
        for number in numbers:
            density += self._phantom[number].value * forms[number]
        return density

    def _glows(self, scan: int) -> list[Glow]:
        """Readings are linear in c, so inclusions that only fade together are solved for once."""
        groups: dict[Hashable, list[int]] = defaultdict(list)
        for number, inclusion in enumerate(self._phantom):
            moves = bool(inclusion.velocity)
            groups[moves, inclusion.growth, str(inclusion.course)].append(number)
        glows = []
        for key, numbers in groups.items():
            first = self._phantom[numbers[0]]
            density = self._density(numbers, self._forms(scan))
            name = None if first.velocity else key
            glows.append(Glow(density, phantom.strength(first, scan), name))
        return glows

    def _glow_of(self, concentration: Callable[[Floats], ArrayLike]) -> Glow:
        mesh = self._body.mesh
        values = np.asarray(concentration(mesh.points), float)
        if values.shape not in ((), (len(mesh.points),)) or not np.isfinite(values).all():
            raise FluostreamError(
                f"The concentration must give a finite value for each of {len(mesh.points)} points."
            )
        return Glow(mesh.lumped_mass * values)
