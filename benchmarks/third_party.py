"""Agreement with other programs' data, in the folder that FLUOSTREAM_TEST_DATA names."""

import os
from pathlib import Path

from benchmarks.report import table
from tests.third_party import BACKGROUND, mouse, slab

if __name__ == "__main__":
    given = Path(os.environ["FLUOSTREAM_TEST_DATA"])
    table("Slab", ["excitation error", "peak's distance, mm"], [slab(given)])
    rows = [
        [name, weights, *mouse(given, optics=optics, pair_weights=weights)]
        for name, optics in (("the set's", None), ("background", BACKGROUND))
        for weights in ("uniform", "born")
    ]
    table("Mouse head", ["optics", "pair weights", "correlation", "residual", "non-negative"], rows)
