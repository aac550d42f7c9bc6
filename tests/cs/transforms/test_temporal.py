import numpy as np
import pytest

import recon_server
from recon_server import cs
from recon_server.cs.transforms import temporal
from recon_server.cs.transforms.spatiotemporal import Spatiotemporal
from recon_server.simulators.mri import simulate_cine
from support.scans import complex_noise, nrmse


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


def test_wiener_finds_the_one_way_in_which_a_series_changes():
    course = np.random.default_rng(0).standard_normal((60, 1, 1))  # not smooth, and longer than one run
    clean = np.complex64(course * complex_noise((16, 20)))
    noisy = clean + 0.2 * complex_noise(clean.shape, 1)
    shrunk = Spatiotemporal(clean.shape).shrink(noisy, cs.Shrinkage("wiener"), 0.2)
    assert nrmse(shrunk, clean) < 0.4 * nrmse(noisy, clean)


def test_a_noisy_cine_settles():
    scan = simulate_cine(size=96, acceleration=4, noise=0.04, sampling="k-t").scan
    assert (
        recon_server.reconstruct(scan, solver="inertial", transform="spatiotemporal", shrinkage="wiener")[
            0
        ].method["iterations"]
        < 40
    )


@pytest.mark.parametrize("make", [temporal.TemporalFourier, temporal.TemporalVariation])
def test_what_stands_still_is_not_penalised(make):
    still = np.repeat(complex_noise((1, 4, 5)), 6, axis=0)
    assert nrmse(make(still.shape).shrink(still, cs.Shrinkage(), 100.0), still) < 1e-6
