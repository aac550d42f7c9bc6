"""What the defaults are derived from, and the schedules that use them."""

import numpy as np
import pytest

from recon_server import cs
from recon_server.cs import metrics, spectrum
from support.scans import complex_noise, nrmse

MATRIX = np.random.default_rng(0).standard_normal((30, 60))
SIGNAL = np.where(np.arange(60) % 15, 0, 1.0)
SPARSE = cs.Problem(cs.Matrix(MATRIX), MATRIX @ SIGNAL)


@pytest.mark.parametrize("gain", [1, 300])
def test_the_default_threshold_follows_the_noise_in_the_image_whatever_the_models_gain(gain):
    def weight(noise):
        problem = cs.Problem(cs.Matrix(gain * np.eye(8)), gain * np.full(8, 2.0), gain * noise)
        return cs.solve(problem, shrinkage="hard", iterations=1).parameters["weight"]

    assert weight(0) == pytest.approx(0.01) and weight(0.6) == pytest.approx(np.hypot(0.01, 0.3))


def test_an_object_of_a_few_pixels_sets_the_bright_level():
    image = np.full(500, 1e-4)
    image[7] = 1
    assert cs.Problem(cs.Matrix(np.eye(500)), image).scale == pytest.approx(0.1)


def test_a_solver_starts_where_it_is_told():
    problem = cs.Problem(SPARSE.operator, SPARSE.data, start=SIGNAL)
    assert (
        nrmse(cs.solve(problem, solver="ist", weight=1e-6, continuation=False, iterations=1).image, SIGNAL)
        < 1e-5
    )


def test_cg_damps_by_the_noise():
    problem = cs.Problem(SPARSE.operator, SPARSE.data, noise=0.3)
    damping = (4 * 0.3 / problem.scale) ** 2
    expected = np.linalg.solve(MATRIX.T @ MATRIX + damping * np.eye(60), MATRIX.T @ problem.data)
    assert nrmse(cs.solve(problem, solver="cg", tolerance=1e-12, iterations=100).image, expected) < 1e-8


def test_cg_with_an_exact_preconditioner_takes_one_step():
    gains = np.geomspace(1, 30, 60)

    class Preconditioned(cs.Matrix):
        def precondition(self, x):
            return x / gains**2

    problem = cs.Problem(Preconditioned(np.diag(gains)), gains * (SIGNAL + 1))
    assert nrmse(cs.solve(problem, solver="cg", iterations=1).image, SIGNAL + 1) < 1e-9


def test_the_tolerance_waits_for_continuation():
    assert cs.solve(SPARSE, solver="ist", tolerance=0.5, iterations=100).iterations == 61


def test_a_time_budget_hurries_a_slow_fall():
    run = cs.Run(SPARSE, cs.Options(weight=0.001, iterations=1000, time_budget_s=10), cs.Identity())
    schedule = run.schedule(slow=True)
    next(schedule)
    run.record(seconds=6)
    assert next(schedule)[1] == pytest.approx(0.001 * SPARSE.scale)


def test_aista_reaches_its_weight_in_few_iterations():
    assert cs.solve(SPARSE, solver="aista", weight=1e-3, iterations=10).history["weight"][
        -1
    ] == pytest.approx(1e-3)


def test_sparsa_lowers_its_threshold_by_its_papers_factor(monkeypatch):
    used = []
    monkeypatch.setattr(cs.Shrinkage, "threshold_for", lambda _, step, t: used.append(t) or step * t)
    cs.solve(SPARSE, solver="sparsa", weight=1e-4)
    stages = np.unique(used)
    assert len(stages) > 3 and np.all(stages[1:-1] / stages[2:] <= 0.4 + 1e-9)


def test_sparsity_may_be_a_fraction():
    assert np.count_nonzero(cs.solve(SPARSE, solver="iht", sparsity=0.1, iterations=2).image) == 6


def test_density_compensation_restores_the_energy_of_sparsely_sampled_frequencies():
    distance = np.abs(np.arange(160) - 80)
    operator = cs.CartesianLines(np.ones((1, 160, 4)), (distance < 30) | (distance % 2 == 0))
    problem = cs.Problem(operator, operator.forward(complex_noise((160, 4))))
    gains = np.abs(operator.forward(spectrum.density_compensated(problem)))[0, :, 0]
    assert gains[[80, 20]] / np.abs(problem.data[0, [80, 20], 0]) == pytest.approx([1, 2], rel=0.02)


def test_the_object_score_ignores_scale_and_air_but_not_dim_tissue():
    reference = np.zeros((40, 40))
    reference[10:20, 10:30], reference[20:30, 10:30] = 1, 0.1
    error = 0.01 * (-1.0) ** np.arange(40) * (reference == 0.1)
    image = 7 * (reference + error) + (reference == 0)
    assert metrics.object_psnr(image, reference) == pytest.approx(43.01, abs=0.01)
