"""The best way to one image without a model: all fields in float32, then conjugate gradients."""

import time
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from reconstruction import load_config
from reconstruction.core.arrays import blocks, squared_rows
from reconstruction.core.memory import Memory
from reconstruction.core.threads import in_parallel, serial_blas, summed
from reconstruction.forward import fields
from reconstruction.offline.modes import node_penalty
from reconstruction.setup.problem import make_problem
from reconstruction.store.model_file import load_compression
from reconstruction.store.scan_file import read_scan_for

_STEPS = 150


@dataclass(frozen=True)
class Iterates:
    """The images (steps, support) in Euclidean norm, and the seconds from the files to each."""

    images: np.ndarray
    seconds: np.ndarray
    scale: np.ndarray  # from a concentration on the support to such an image

    def nearest(self, concentration):
        """The steps, distance and seconds of the first iterate within 1.1 of the least distance.

        No iterate is that image: the model drops the weakest directions, where CG damps them.
        """
        image = self.scale * concentration
        distances = np.linalg.norm(self.images - image, axis=1) / np.linalg.norm(image)
        step = int(np.argmax(distances <= 1.1 * distances.min()))
        return step + 1, float(distances[step]), float(self.seconds[step])


@serial_blas()
def solve(config_path, model_path, readings, excitation, alpha):
    """It has our mesh, sparse solver, bins, weights and ratio, and is told α for nothing.

    Of the model it takes only the rules for raw readings.
    """
    rules = load_compression(model_path)
    start = time.perf_counter()
    problem = make_problem(load_config(config_path))
    support, sources = np.flatnonzero(problem.support), np.arange(len(problem.sources))
    factors = fields.factorise(problem, Memory())
    light = fields.excitation_table(factors[0], problem)
    preprocessing = replace(rules.preprocessing, excitation=light)
    scan = read_scan_for(rules, readings, excitation)
    channels = (np.asarray(counts).T.copy() for counts in (scan.readings, scan.excitation))
    frames = preprocessing.prepare(sources, *channels, rules.space.ratio_rule)

    live = problem.detectors.live
    u = _fields(factors[0], problem.sources, support, np.diag(rules.space.source_weights))
    v = _fields(
        factors[1], problem.detectors, support, np.diag(rules.space.detector_weights)[:, live]
    )
    counted = ~np.broadcast_to(frames.unusable, frames.values.shape)[:, live].T
    data = (frames.values * rules.space.weights(sources))[:, live].T
    mass = problem.mesh.lumped_mass[support]
    penalty = node_penalty(squared_rows(u) * squared_rows(v), sensitivity=True)
    u *= np.sqrt(mass / penalty)[:, None]
    pieces = blocks(len(support), 2048)

    def adjoint(matrix):
        matrix = (matrix * counted).astype(np.float32)
        return np.concatenate(list(in_parallel(lambda r: np.vecdot(v[r] @ matrix, u[r]), pieces)))

    def normal(image):
        single = image.astype(np.float32)[:, None]
        return adjoint(summed(lambda r: v[r].T @ (single[r] * u[r]), pieces)) + alpha * image

    images, seconds = [], []

    def keep(image):
        images.append(image.copy())
        seconds.append(time.perf_counter() - start)

    operator = LinearOperator((len(support),) * 2, normal, dtype=float)
    cg(operator, adjoint(data).astype(float), rtol=0, maxiter=_STEPS, callback=keep)
    return Iterates(np.array(images), np.array(seconds), np.sqrt(mass * penalty))


def _fields(factor, optodes, support, mixtures):
    return fields.OptodeFields(factor.in_single_precision(), optodes, support).apply(mixtures)
