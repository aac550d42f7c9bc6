import numpy as np
import pytest

from recon_server import cs
from support.scans import complex_noise, nrmse


def test_shrinkage_values():
    z = np.array([0.5, -2.0, 4j])
    assert np.allclose(cs.Shrinkage("soft")(z, 1.0), [0, -1, 3j])
    assert np.allclose(cs.Shrinkage("hard")(z, 1.0), [0, -2, 4j])
    assert np.allclose(cs.Shrinkage("garrote")(z, 1.0), [0, -1.5, 3.75j])
    assert np.allclose(cs.Shrinkage("tanh", 0.5)(z, 1.0), [0, -2 * np.tanh(0.5), 4j * np.tanh(1.5)])


def test_tanh_is_the_thesiss_equation_7_11_and_its_soft_like_setting_is_near_soft():
    z, beta = np.linspace(-1, 1, 201), 0.15
    c, alpha = 1 - beta, 1 / beta - 1
    shrunk = cs.Shrinkage("tanh", alpha * beta, c)(z, beta)
    assert np.allclose(shrunk, np.where(abs(z) < beta, 0, c * z * np.tanh(alpha * (abs(z) - beta))))
    assert np.abs(shrunk - cs.Shrinkage("soft")(z, beta)).max() < 0.07


@pytest.mark.parametrize("solver", ["ist", "sparsa"])
def test_the_keys_for_c_and_alpha_reach_the_compiled_rule(solver):
    x = complex_noise((20, 24))
    problem = cs.Problem(
        cs.CartesianPoints(np.ones((1, 20, 24)), np.ones((20, 24))), cs.fourier.to_kspace(x)[None]
    )
    keys = {"tanh_alpha": 2.5, "tanh_c": 0.8, "weight": 0.3, "continuation": False, "iterations": 1}
    result = cs.solve(problem, solver=solver, transform="ti-wavelet", shrinkage="tanh", **keys)
    rule = cs.Shrinkage("tanh", 2.5, 0.8)
    expected = cs.Transform.shrink(cs.UndecimatedWavelet(x.shape), x, rule, 0.3 * problem.scale)
    assert nrmse(result.image, expected) < 1e-3 and result.parameters["tanh_c"] == 0.8
    with pytest.raises(cs.OptionError, match="needs shrinkage=tanh"):
        cs.solve(problem, solver=solver, **keys)
