import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from recon_server import cs
from recon_server.cs.kernels.frame_mix import mix_frames
from recon_server.cs.kernels.haar_shrink import HaarShrink
from recon_server.cs.operators.nufft import NonCartesian, density_weights
from recon_server.cs.transforms import temporal
from recon_server.cs.transforms.patch_groups import PatchGroups
from recon_server.cs.transforms.spatiotemporal import Spatiotemporal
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


@given(st.integers(1, 7), st.integers(1, 7), st.integers(1, 300))
def test_frame_mixing_matches_numpy(outputs, inputs, pixels):
    matrix, x = complex_noise((outputs, inputs)).real, complex_noise((inputs, pixels), 1)
    assert np.allclose(
        mix_frames(matrix, x, np.empty((outputs, pixels), np.complex64)), matrix @ x, atol=1e-5
    )


@pytest.mark.parametrize("name", ["wiener", "soft"])
def test_shrinking_the_coarse_band_matches_numpy(name):
    x, rule, out = complex_noise((2, 45, 30)), cs.Shrinkage(name), np.empty((2, 45, 30), np.complex64)
    HaarShrink(x.shape, True, 0, coarse=True)(x, name, 0.8, 1, out)
    assert np.allclose(out, rule(x, 0.8), atol=1e-5)
    wavelet = cs.UndecimatedWavelet(x.shape, levels=1)
    HaarShrink(x.shape, True, 1, coarse=True)(x, name, 0.8, 1, out)
    assert np.allclose(out, wavelet.adjoint(rule(wavelet.forward(x), 0.4)), atol=1e-5)


def both(shape):
    return temporal.Sum(shape, [temporal.TemporalVariation(shape), cs.UndecimatedWavelet(shape)])


@pytest.mark.parametrize("make", [temporal.TemporalFourier, temporal.TemporalVariation, Spatiotemporal, both])
@pytest.mark.parametrize("frames", [6, 101])
def test_temporal_transforms_are_tight_and_denoise_a_still_scene(make, frames):
    x = complex_noise((frames, 12, 20))
    transform = make(x.shape)
    assert nrmse(transform.adjoint(transform.forward(x)), x) < 1e-5
    assert np.linalg.norm(transform.forward(x)) == pytest.approx(np.linalg.norm(x), rel=1e-5)
    assert nrmse(transform.shrink(x, cs.Shrinkage("soft"), 1e-7), x) < 1e-5
    assert np.linalg.norm(transform.shrink(x + 9, cs.Shrinkage("garrote"), 2.0) - 9) < 0.8 * np.linalg.norm(x)


def test_a_long_series_is_smoothed_where_its_runs_meet_as_it_is_elsewhere():
    x = complex_noise((101, 24, 24))
    shrunk = Spatiotemporal(x.shape).shrink(x, cs.Shrinkage("soft"), 1.0)
    steps = np.linalg.norm(shrunk - np.roll(shrunk, 1, 0), axis=(1, 2))
    assert steps.max() < 1.4 * np.median(steps)


def test_patch_groups_denoise_a_repeating_texture_better_than_wavelets():
    texture = np.tile(complex_noise((5, 5)).real, (8, 7)).astype(np.complex64)
    noisy, rule = texture + 0.2 * complex_noise(texture.shape, 1).real, cs.Shrinkage("wiener")
    groups, z = PatchGroups(noisy), complex_noise((90, 24, 25), 2)
    assert np.vdot(z, groups.forward(noisy)) == pytest.approx(np.vdot(groups.adjoint(z), noisy), rel=1e-3)
    wavelets = min(
        nrmse(cs.UndecimatedWavelet(noisy.shape).shrink(noisy, rule, t), texture) for t in (0.05, 0.1, 0.3)
    )
    assert nrmse(groups.shrink(noisy, rule, 0.3), texture) < 0.7 * wavelets
