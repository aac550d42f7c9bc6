import numpy as np
import pytest

from recon_server import cs
from support.scans import complex_noise, nrmse


@pytest.fixture
def sparse():
    rng = np.random.default_rng(0)
    matrix, signal = rng.standard_normal((60, 120)) / 60**0.5, np.zeros(120)
    signal[rng.choice(120, 8, replace=False)] = rng.choice([-1, 1], 8)
    return cs.Problem(cs.Matrix(matrix), matrix @ signal), signal


def test_cg_matches_a_direct_solve():
    matrix, y = complex_noise((40, 20)).astype(complex), complex_noise((40,), 1)
    result = cs.solve(cs.Problem(cs.Matrix(matrix), y), solver="cg", tolerance=1e-12, iterations=100)
    assert nrmse(result.image, np.linalg.lstsq(matrix, y)[0]) < 1e-8


@pytest.mark.parametrize("solver", ["ist", "fista"])
def test_soft_shrinkage_reaches_the_l1_optimality_conditions(sparse, solver):
    problem, _ = sparse
    x = cs.solve(problem, solver=solver, weight=0.05, tolerance=1e-11, iterations=20000).image
    matrix, weight = problem.operator.matrix, 0.05 * problem.scale * problem.lipschitz
    correlation = matrix.T @ (problem.data - matrix @ x)
    assert np.allclose(correlation[x != 0], weight * np.sign(x[x != 0]), atol=1e-6)
    assert np.abs(correlation).max() <= weight + 1e-6


def test_stopping_rules(sparse):
    problem, _ = sparse
    capped = cs.solve(problem, iterations=7, tolerance=0)
    assert (capped.stopped, capped.iterations, len(capped.history["seconds"])) == ("iterations", 7, 7)
    assert cs.solve(problem, time_budget_s=1e-9).stopped == "time"
    assert cs.solve(problem, cancelled=lambda: True).stopped == "cancelled"
    assert cs.solve(problem, tolerance=0.01, iterations=5000).stopped == "converged"


def test_divergence_and_unknown_names_are_errors(sparse):
    problem, _ = sparse
    with pytest.raises(cs.OptionError, match="did you mean 'fista'"):
        cs.solve(problem, solver="fist")
    problem.operator.lipschitz = 1e-6
    with pytest.raises(cs.Diverged), np.errstate(all="ignore"):
        cs.solve(problem, solver="ist")
