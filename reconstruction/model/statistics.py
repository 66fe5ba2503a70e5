"""The numbers that are kept of each frame, from which a scan's faults are told later."""

import numpy as np

from reconstruction.core.arrays import Bools, Floats

# Each name in messages and files, and the value of a source whose frame gave none.
STATISTICS = {"agreement": 1.0}


def excitation_statistics(measured: Floats, modelled: Floats, usable: Bools) -> dict[str, Floats]:
    """For excitation frames (n, detectors)."""
    return {"agreement": agreement(measured, modelled, usable)}


def agreement(measured: Floats, modelled: Floats, usable: Bools) -> Floats:
    """For each frame, the cosine between the roots of measured and modelled light.

    Roots keep the brightest reading from deciding alone, and make little of gains and noise.
    """
    measured, modelled = (np.where(usable, np.maximum(x, 0), 0) for x in (measured, modelled))
    overlap = np.sqrt(measured * modelled).sum(axis=1)
    norms = np.sqrt(measured.sum(axis=1) * modelled.sum(axis=1))
    return np.asarray(np.divide(overlap, norms, out=np.ones(len(norms)), where=norms > 0))
