"""The parts of a model that live on a coarse lattice: the background, and the amounts' errors."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csc_array, diags_array
from scipy.sparse.linalg import splu

from reconstruction.building.optical_errors import optical_errors
from reconstruction.core.arrays import Floats, blocks
from reconstruction.core.threads import WORKERS, summed
from reconstruction.forward.fields import OptodeFields, excitation_table, unit_columns
from reconstruction.forward.multifrontal import Factor
from reconstruction.forward.problem import Problem
from reconstruction.geometry.hats import HatBasis
from reconstruction.model.background import BackgroundModel
from reconstruction.model.model import Model
from reconstruction.model.uncertainty import ErrorModel, OpticalErrors
from reconstruction.setup.config import Config, MediumConfig

_TISSUE_SPACING = 4.0  # in mm: the size of the blotches of optics and of autofluorescence
_MOST_KNOTS = 1100
# With an optode on every boundary node, solving for each soon costs more than the reduction.
MOST_BOUNDARY_OPTODES = 512


@dataclass(frozen=True)
class BackgroundTables:
    """The readings of an `even` concentration of 1 in the whole body, and the excitation light."""

    even: Floats
    light: Floats


def background_tables(
    problem: Problem, factors: list[Factor], light: Floats | None
) -> BackgroundTables | None:
    """They take the factors, and so must be made before the reduction frees those."""
    if not problem.has_point_optodes and min(problem.shape) > MOST_BOUNDARY_OPTODES:
        return None
    nodes, mass = np.arange(len(problem.mesh.points)), problem.mesh.lumped_mass
    # The background is known to a few percent, so float32 serves.
    single = {factor: factor.in_single_precision() for factor in set(factors)}
    tables = []
    for view in problem.views:
        u = OptodeFields(single[factors[0]], view.sources, nodes)
        v = OptodeFields(single[factors[1]], view.detectors, nodes)
        few, many = (u, v) if u.count <= v.count else (v, u)
        parts = (unit_columns(few.count, part) for part in blocks(few.count, 64 * WORKERS))
        table = np.hstack([many.adjoint(few.apply(part), mass) for part in parts])
        tables.append(table.T if few is u else table)
    light = excitation_table(factors[0], problem) if light is None else light
    return BackgroundTables(np.vstack(tables), light)


def with_smooth_parts(
    model: Model, problem: Problem, config: Config, tables: BackgroundTables | None
) -> Model:
    """The model with its `background` and its `errors`."""
    hats = _lattice(problem)
    # The optical errors take longest, and use only one core.
    with ThreadPoolExecutor(1) as aside:
        optics = aside.submit(_optical_errors, model, problem, config, hats)
        projections = _projections(model, hats)
        background = None if tables is None else _background(model, hats, tables)
    errors = ErrorModel(hats.spacing, *optics.result(), projections)
    return replace(model, background=background, errors=errors)


def _background(model: Model, hats: HatBasis, tables: BackgroundTables) -> BackgroundModel:
    return BackgroundModel(
        spacing=hats.spacing,
        even=model.coordinates(tables.even),
        leak=model.coordinates(tables.light),
        smooth=_moments(model, hats, model.norm_weights) * model.singular_values,
    )


def _optical_errors(
    model: Model, problem: Problem, config: Config, hats: HatBasis
) -> tuple[OpticalErrors, OpticalErrors]:
    space, optics = model.compression.space, config.optics
    weights = space.weights() * space.fit_weights() * model.compression.preprocessing.measured
    scattering = (optics.excitation if optics else MediumConfig.model_construct()).musp_uncertainty
    assumed = optics is not None and optics.emission is None
    return optical_errors(problem, hats, weights, scattering, emission_assumed=assumed)


def _projections(model: Model, hats: HatBasis) -> Floats:
    """The least-squares fit of the hats to each image of the basis, (N, knots)."""
    mass = model.scene.mesh.lumped_mass
    gram = hats.values.T @ diags_array(mass) @ hats.values
    # Hats that barely reach into the body may be alike there.
    ridged = csc_array(gram + diags_array(1e-2 * gram.diagonal()))
    return np.asarray(splu(ridged).solve(_moments(model, hats, mass[model.support])).T)


def _lattice(problem: Problem) -> HatBasis:
    mesh = problem.mesh
    between_nodes = (mesh.volumes.sum() / len(mesh.points)) ** (1 / mesh.dimension)
    wanted = _TISSUE_SPACING if problem.unit == "mm" else mesh.diagonal / 16
    hats = HatBasis.on(mesh, float(max(wanted, 2 * between_nodes)))
    while (excess := len(hats.knots) / _MOST_KNOTS) > 1:
        hats = HatBasis.on(mesh, 1.05 * hats.spacing * excess ** (1 / mesh.dimension))
    return hats


def _moments(model: Model, hats: HatBasis, weights: Floats) -> Floats:
    """Σ weights · hat · image over the support, for each hat and image of the basis."""
    weighted = (diags_array(weights) @ hats.values[model.support]).astype(np.float32)
    basis = model.reduced.synthesis_basis

    def share(nodes: slice) -> Floats:
        return np.asarray(weighted[nodes].T @ basis[:, nodes].T)

    return summed(share, blocks(len(weights), 4096)).astype(float)
