"""Send frames to a compressor, and print the rate. It runs with any checkout's Publisher."""

import json
import sys
import time

import numpy as np

import acquisition


def send_scans(port, frames, sources, scans, **options):
    """Returns the frames a second, up to the moment that all are acknowledged.

    Each of `frames` holds its channels.
    """
    with acquisition.Publisher(sources, frames[0][0].size, port=port, **options) as publisher:
        for scan in range(scans):
            publisher.start_scan()
            if scan == 0:
                publisher.missing_sources()  # The compressor may still be starting.
                start = time.perf_counter()
            for source in range(sources):
                publisher.send(source, *frames[source % len(frames)])
        publisher.end_scan()
        publisher.flush()
        return scans * sources / (time.perf_counter() - start)


if __name__ == "__main__":
    path, settings = sys.argv[1], json.loads(sys.argv[2])
    rate = send_scans(frames=[tuple(frame) for frame in np.load(path)], **settings)
    print(json.dumps({"rate": rate, "package": acquisition.__file__}))
