"""The full problem as dense matrices, by plain scikit-fem and SuperLU: the tests' reference."""

import numpy as np
import skfem
from scipy.linalg import solve_triangular
from scipy.sparse.linalg import splu
from skfem.helpers import dot, grad
from skfem.models import laplace, mass

from reconstruction.setup.problem import make_problem


@skfem.BilinearForm
def _along_surface(u, v, w):
    return dot(grad(u) - dot(grad(u), w.n) * w.n, grad(v) - dot(grad(v), w.n) * w.n)


class Dense:
    """For constant optics. The mesh, the support and point optodes' loads are the product's."""

    def __init__(self, config):
        self.problem = problem = make_problem(config)
        kind = skfem.MeshTri if problem.mesh.dimension == 2 else skfem.MeshTet
        mesh = kind(problem.mesh.points.T.copy(), problem.mesh.cells.T.copy())
        inside, outside = skfem.Basis(mesh, mesh.elem()), skfem.FacetBasis(mesh, mesh.elem())
        volume, surface, edge = mass.assemble(inside), mass.assemble(outside), mesh.boundary_nodes()
        self.support = np.flatnonzero(problem.support)
        self.mass = np.asarray(volume.sum(axis=1)).ravel()[self.support]

        def side(medium, optodes):
            kappa, mu, rho = (value.item() for value in medium.coefficients)
            system = kappa * laplace.assemble(inside) + mu * volume + rho * surface
            loads, basis = optodes.loads.toarray(), np.eye(len(optodes))
            if optodes.gram is not None:
                loads = rho * surface[:, edge].toarray()
                gram = (surface + _along_surface.assemble(outside))[edge][:, edge].toarray()
                basis = solve_triangular(np.linalg.cholesky(gram).T, basis)
            return splu(system.tocsc()).solve(loads), basis

        u, self.source_basis = side(problem.excitation, problem.sources)
        v, self.detector_basis = side(problem.emission, problem.detectors)
        self.excitation = problem.detectors.loads.T @ u
        self.u, self.v = u[self.support], v[self.support]

    def readings(self, concentration):
        return self.v.T @ ((self.mass * concentration[self.support])[:, None] * self.u)

    def orthonormal(self, readings):
        return (self.detector_basis.T @ readings @ self.source_basis).ravel()

    def operator(self, norm_weights):
        """T between orthonormal bases, (pairs, support)."""
        u, v = self.u @ self.source_basis, self.v @ self.detector_basis
        columns = np.einsum("xd,xs,x->dsx", v, u, self.mass / np.sqrt(norm_weights))
        return columns.reshape(-1, len(self.support))

    def tikhonov(self, model, readings, alpha, scales=1.0):
        """The minimiser over the readings that are not NaN, each misfit times its scale."""
        weights = (np.isfinite(readings) * scales).ravel()
        matrix = weights[:, None] * self.operator(model.norm_weights)
        data = weights * self.orthonormal(np.nan_to_num(readings))
        normal = matrix.T @ matrix + alpha * np.eye(len(self.support))
        return self.on_mesh(np.linalg.solve(normal, matrix.T @ data) / np.sqrt(model.norm_weights))

    def on_mesh(self, values):
        concentration = np.zeros(len(self.problem.mesh.points))
        concentration[self.support] = values
        return concentration


def distance(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)
