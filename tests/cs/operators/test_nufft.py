import numpy as np
import pytest

from recon_server import cs
from recon_server.cs.operators.nufft import NonCartesian, density_weights
from support.scans import complex_noise, nrmse


@pytest.mark.parametrize(("shape", "frames"), [((21, 34), 1), ((16, 17), 3), ((12, 10), 1)])
def test_nufft_matches_a_direct_dft_and_its_toeplitz_form(shape, frames):
    rng = np.random.default_rng(0)
    points = [rng.uniform(-0.5, 0.5, (200 + frame, 2)) for frame in range(frames)]
    weights = [rng.random(len(p)) for p in points]
    maps = complex_noise((3, *shape))
    operator = NonCartesian(maps, points, weights)
    x = complex_noise(operator.shape, 1)
    rows, columns = (grid.ravel() - n // 2 for grid, n in zip(np.indices(shape), shape, strict=True))
    direct = [
        (maps * image).reshape(3, -1)
        @ np.exp(-2j * np.pi * (p @ [columns, rows])).T
        * np.sqrt(w / image.size)
        for image, p, w in zip(x.reshape(frames, *shape), points, weights, strict=True)
    ]
    y = complex_noise(np.hstack(direct).shape, 2)
    assert nrmse(operator.forward(x), np.hstack(direct)) < 1e-3
    assert np.vdot(y, operator.forward(x)) == pytest.approx(np.vdot(operator.adjoint(y), x), rel=1e-3)
    assert nrmse(operator.normal(x), operator.adjoint(operator.forward(x))) < 1e-3
    assert operator.lipschitz >= cs.Operator.lipschitz.func(operator) / 1.05


def test_density_weights_count_cartesian_cells():
    grid = np.stack(np.meshgrid(*[np.arange(-16, 16) / 32] * 2), -1).reshape(-1, 2)
    assert np.allclose(density_weights(grid, (32, 32)), 1, atol=0.02)
    assert np.allclose(density_weights(np.vstack([grid] * 4), (32, 32)), 0.25, atol=0.01)
