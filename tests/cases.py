"""Small configurations, as TOML."""

import tomllib

from reconstruction.setup.config import Config

DISC = """
mesh = { shape = "disc", spacing = 0.125 }
support = { margin = 0.1 }
optics.excitation = { kappa = 1.0, mu = 0.2, rho = 10.0 }
optics.emission = { kappa = 2.0, mu = 0.1, rho = 10.0 }
sources = { kind = "boundary" }
detectors = { kind = "boundary" }
reduction = { tolerance = 1e-6 }
"""

FIBRES = """
mesh = { shape = "disc", radius = 15.0, spacing = 1.5 }
support = { margin = 2.0 }
optics.excitation = { mua = 0.01, musp = 1.0 }
optics.emission = { mua = 0.008, musp = 0.9 }
sources = { kind = "ring", count = 16 }
detectors = { kind = "ring", count = 20, angle = 9.0 }
reduction = { relative_tolerance = 1e-5 }
"""

BOX = """
mesh = { shape = "box", size = [24.0, 20.0, 12.0], spacing = 2.0 }
support = { margin = 2.0 }
optics.excitation = { mua = 0.01, musp = 1.0 }
sources = { kind = "grid", start = [4, 4, 0], stop = [20, 16, 0], count = [5, 4, 1] }
detectors = { kind = "grid", start = [4, 4, 12], stop = [20, 16, 12], count = [6, 5, 1] }
reduction = { relative_tolerance = 1e-4 }
phantom = [{ shape = "bump", center = [16.0, 6.0, 6.0], radius = 4.0, value = 0.01 }]
"""


def config(text, **sections):
    """The configuration with whole sections replaced."""
    return Config.model_validate(tomllib.loads(text) | sections)


CAMERA = """
version = 2
mesh = { shape = "box", size = [24.0, 20.0, 12.0], spacing = 2.0 }
support = { margin = 2.0 }
optics.excitation = { mua = 0.02, musp = 1.0 }
phantom = [{ center = [15.0, 8.0, 6.0], radius = 3.0, value = 0.01 }]

[sources]
kind = "laser"
start = [4, 4, -9]
stop = [20, 16, -9]
count = [5, 4, 1]
direction = [0, 0, 1]

[detectors]
kind = "camera"
start = [-2.3, 2.2, 30]
stop = [21.7, 17.2, 30]
count = [25, 16, 1]
direction = [0, 0, -1]
"""
