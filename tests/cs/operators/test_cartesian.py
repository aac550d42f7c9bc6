import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from recon_server import cs
from recon_server.cs.kernels import cores
from support.scans import complex_noise, nrmse


def dft(size):
    centred = np.arange(size) - size // 2
    return np.exp(-2j * np.pi * np.outer(centred, centred) / size) / size**0.5


@given(
    rows=st.integers(2, 70),
    columns=st.integers(1, 40),
    sets=st.sampled_from([(), (2,)]),
    frames=st.sampled_from([(), (3,)]),
    kind=st.sampled_from(["lines", "points"]),
)
def test_adjoint_identity_and_normal_operator(rows, columns, sets, frames, kind):
    rng = np.random.default_rng(rows * columns)
    maps = complex_noise((*sets, 3, rows, columns))
    mask = rng.random((*frames, rows) if kind == "lines" else (*frames, rows, columns)) < 0.5
    mask.flat[0] = True
    operator = (cs.CartesianLines if kind == "lines" else cs.CartesianPoints)(maps, mask)
    x = complex_noise(operator.shape, 1)
    y = complex_noise(operator.forward(x).shape, 2)
    assert np.vdot(y, operator.forward(x)) == pytest.approx(np.vdot(operator.adjoint(y), x), abs=2e-3)
    assert nrmse(operator.normal(x), operator.adjoint(operator.forward(x))) < 1e-5


def test_forward_models_match_a_direct_dft():
    maps, x = complex_noise((2, 15, 18)), complex_noise((15, 18), 1)
    points = np.random.default_rng(0).random((15, 18)) < 0.4
    lines = points[:, 0]
    assert nrmse(cs.CartesianLines(maps, lines).forward(x), lines[:, None] * (dft(15) @ (maps * x))) < 1e-5
    assert (
        nrmse(cs.CartesianPoints(maps, points).forward(x), points * (dft(15) @ (maps * x) @ dft(18))) < 1e-5
    )


def test_kernel_skips_empty_columns_and_gives_the_same_bits_on_one_core():
    maps, x = complex_noise((8, 256, 250)), complex_noise((256, 250), 1)
    maps[..., :40] = maps[..., 230:] = 0
    operator = cs.CartesianLines(maps, np.arange(256) % 3 == 0)
    shared = operator.normal(x, np.full_like(x, np.nan))
    assert nrmse(shared, operator.adjoint(operator.forward(x))) < 1e-5
    with cores.occupied(), cores.occupied():
        assert np.array_equal(operator.normal(x), shared)


def test_power_iteration_bounds_the_norm():
    matrix = cs.Matrix(complex_noise((30, 50)))
    assert matrix.lipschitz <= cs.Operator.lipschitz.func(matrix) <= 1.06 * matrix.lipschitz


@pytest.mark.parametrize("size", [14, 31, 37, 77, 104, 230])
def test_sizes_with_larger_prime_factors_match_a_direct_dft(size):
    maps, x, rng = complex_noise((2, size, 19)), complex_noise((size, 19), 1), np.random.default_rng(0)
    points = rng.random((size, 19)) < 0.4
    lines, down, across = cs.CartesianLines(maps, points[:, 0]), dft(size), dft(19)
    data = points[:, :1] * (down @ (maps * x))
    expected = np.sum(maps.conj() * (down.conj() @ data), axis=0)
    assert nrmse(lines.normal(x), expected) < 1e-5
    assert nrmse(lines.adjoint(data.astype(np.complex64)), expected) < 1e-5
    images = down.conj() @ (points * (down @ (maps * x) @ across)) @ across.conj()
    assert nrmse(cs.CartesianPoints(maps, points).normal(x), np.sum(maps.conj() * images, axis=0)) < 1e-5
