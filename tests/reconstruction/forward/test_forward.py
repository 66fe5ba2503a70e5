import numpy as np
import pytest
from scipy.special import iv, ivp

from reconstruction import FluostreamError
from reconstruction.core.memory import Memory
from reconstruction.forward import multifrontal
from reconstruction.forward.fields import factorise
from reconstruction.forward.optics import haskell, keijzer
from reconstruction.setup.problem import make_problem
from simulator import SimulatedScanner
from tests.cases import BOX, FIBRES, config
from tests.dense import distance
from tests.problems import disc


def bessel_values(radius):
    """The first singular values of T(c) for a radial bump, by quadrature of the exact fields."""
    nodes, weights = np.polynomial.legendre.leggauss(60)
    r, n = radius / 2 * (nodes + 1), np.arange(5)[:, None]

    def field(kappa, mu, rho):
        gamma = np.sqrt(mu / kappa)
        return rho * iv(n, gamma * r) / (kappa * gamma * ivp(n, gamma) + rho * iv(n, gamma))

    integrand = (1 - (r / radius) ** 2) * field(1, 0.2, 10) * field(2, 0.1, 10) * r / (1 + n**2)
    return radius / 2 * integrand @ weights


def bessel_errors(radius, level):
    bump = [{"shape": "bump", "center": [0.0, 0.0], "radius": radius}]
    settings = disc(level, published=True, phantom=bump, noise={"relative": 0.0})
    lower = np.linalg.cholesky(make_problem(settings).sources.gram.toarray())
    readings = SimulatedScanner(settings).record().readings
    values = np.linalg.svd(np.linalg.solve(lower, np.linalg.solve(lower, readings).T))[1]
    return np.abs(values[[0, 1, 3, 5, 7]] / bessel_values(radius) - 1)


@pytest.mark.slow
def test_converges_to_the_bessel_solution_at_second_order():
    errors = np.array([bessel_errors(1.0, level) for level in range(3)])
    assert np.log2(errors[:-1] / errors[1:]) == pytest.approx(2, abs=0.1)


@pytest.mark.slow
def test_a_bump_with_a_kink_converges_within_a_second_order_envelope():
    tabulated = [1.907753e-1, 2.019759e-2, 2.597839e-3, 5.123067e-4, 1.346727e-4]
    assert bessel_values(0.9) == pytest.approx(tabulated)
    # The kink cuts through the cells differently on each level, so the error falls unevenly.
    for level in range(3):
        assert (bessel_errors(0.9, level) < 0.005 * np.arange(1, 6) / 4**level).all()


@pytest.mark.parametrize("name", ["disc", "fibres", "box"])
def test_simulated_readings_match_plain_scikit_fem(name, request):
    case = request.getfixturevalue(name)
    scanner = SimulatedScanner(
        case.config.model_copy(update={"noise": config(BOX, noise={"relative": 0.0}).noise})
    )
    scan = scanner.record()
    assert distance(scan.readings, case.dense.readings(scanner.truth())) < 1e-11
    assert name == "disc" or distance(scan.excitation, case.dense.excitation) < 1e-11


FINE_BOX = BOX.replace("spacing = 2.0", "spacing = 0.8")  # its fronts span several blocks


@pytest.mark.parametrize(("text", "widest"), [(FIBRES, 5000), (BOX, 5000), (FINE_BOX, 400)])
def test_the_sparse_solver_solves_the_system(text, widest, monkeypatch):
    monkeypatch.setattr(multifrontal, "_WIDEST_SIDE_BY_SIDE", widest)
    problem = make_problem(config(text))
    factor, matrix = factorise(problem, Memory())[0], problem.matrices()[0]
    rng, count = np.random.default_rng(0), matrix.shape[0]
    at, wanted = rng.choice(count, 7, replace=False), rng.choice(count, 11, replace=False)
    loads, everywhere = np.zeros((count, 3)), np.arange(count)
    loads[at] = rng.standard_normal((7, 3))
    found = factor.solve(loads[at], at, wanted, factor.reach(at), factor.reach(wanted))
    assert distance(matrix @ (whole := factor.solve(loads, everywhere, everywhere)), loads) < 1e-11
    assert distance(found, whole[wanted]) < 1e-12
    assert 1e-9 < distance(factor.in_single_precision().solve(loads[at], at, wanted), found) < 1e-5


def test_internal_reflection_has_the_published_values():
    indices = np.array([1.33, 1.37, 1.40])
    assert keijzer(indices) == pytest.approx([2.348, 2.570, 2.744], abs=1e-3)
    assert haskell(indices) == pytest.approx([2.515, 2.759, 2.948], abs=1e-3)


def test_an_optode_near_the_surface_is_moved_and_reported():
    near = {"positions": [[12.0, 10.0, -0.3]]}
    with pytest.warns(UserWarning, match="Moved 1 of 1 sources onto the surface, by up to 0.3"):
        problem = make_problem(config(BOX, sources=near))
    assert problem.sources.positions == pytest.approx(np.array([[12, 10, 1]]))


@pytest.mark.parametrize("scale", [10, 0.001])
def test_optodes_in_another_unit_are_refused(scale):
    positions = scale * np.array([[4.0, 4, 12], [20, 16, 12]])
    with pytest.raises(FluostreamError, match="same unit"):
        make_problem(config(BOX, detectors={"positions": positions.tolist()}))


def test_a_gaussian_spot_has_unit_power_and_its_width():
    mesh = {"shape": "box", "size": [24.0, 20.0, 12.0], "spacing": 1.0}
    spot = {"positions": [[12.0, 10.0, 0.0]], "fwhm": 6.0}
    problem = make_problem(config(BOX, mesh=mesh, sources=spot))
    load, points = problem.sources.loads.toarray()[:, 0], problem.mesh.points
    assert load.sum() == pytest.approx(1)
    assert load @ points == pytest.approx([12, 10, 1], abs=0.02)
    assert np.sqrt(load @ (points[:, 0] - 12) ** 2) == pytest.approx(6 / 2.355, rel=0.03)


def test_camera_pixels_land_on_the_curved_surface_or_are_left_out():
    camera = {
        "kind": "camera",
        "start": [40.0, -18.0],
        "stop": [40.0, 18.0],
        "count": [1, 10],
        "direction": [-1.0, 0.0],
    }
    with pytest.warns(UserWarning, match="2 of 10 detectors look past"):
        detectors = make_problem(config(FIBRES, detectors=camera)).detectors
    x, y = detectors.positions[detectors.live].T
    assert y == pytest.approx(np.arange(-14, 15, 4))
    assert x == pytest.approx(np.sqrt(15**2 - y**2), abs=0.06)
