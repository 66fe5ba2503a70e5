"""An instrument that changes its filter once a scan. The simulator stands in for its camera.

fluostream live mouse-coarse --out results
python examples/stream_frames.py [PORT]
"""

import sys
from pathlib import Path

import fluostream as fs

ROWS, COLUMNS, SOURCES = 40, 28, 28
port = int(sys.argv[1]) if len(sys.argv) > 1 else 5570
scan = fs.SimulatedScanner(Path(__file__).parents[1] / "configs/mouse-coarse.toml").record()


def take_frame(source, *, emission_filter):
    """Yours would move the laser and read the camera."""
    frames = scan.readings if emission_filter else scan.excitation
    return frames[:, source].reshape(ROWS, COLUMNS)


with fs.Publisher(SOURCES, ROWS * COLUMNS, port=port) as publisher:
    publisher.start_scan("mouse 8")
    for source in range(SOURCES):
        publisher.send_excitation(source, take_frame(source, emission_filter=False))
    for source in range(SOURCES):
        publisher.send(source, take_frame(source, emission_filter=True))
print("The compressor has every frame.")
