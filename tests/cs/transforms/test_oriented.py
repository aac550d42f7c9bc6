import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from recon_server import cs
from recon_server.cs.kernels.oriented_shrink import OrientedShrink
from recon_server.cs.shrinkage import neighbourhood_mean
from recon_server.cs.transforms.oriented import OrientedWavelet
from support.scans import complex_noise, nrmse

WIENER = cs.Shrinkage("wiener")


def by_definition(x, threshold, weights):
    if np.iscomplexobj(x):
        return by_definition(x.real, threshold, weights) + 1j * by_definition(x.imag, threshold, weights)
    levels = len(weights) - 1
    wavelet = cs.UndecimatedWavelet(x.shape, levels=levels)
    z = wavelet.forward(x.astype(float))
    for level in range(levels):
        limit, gradient = threshold * weights[level] / 2 ** (level + 1), z[3 * level : 3 * level + 2]
        tensor = np.moveaxis(neighbourhood_mean(gradient[:, None] * gradient), (0, 1), (-2, -1))
        gain = tensor @ np.linalg.inv(tensor + limit**2 * np.eye(2))
        gradient[...] = np.einsum("...ij,j...->i...", gain, gradient)
        z[3 * level + 2] = WIENER(z[3 * level + 2], limit)
    z[-1] = WIENER(z[-1], threshold * weights[-1] / 2**levels)
    return wavelet.adjoint(z)


@given(
    shape=st.tuples(st.integers(1, 2), st.integers(1, 80), st.integers(1, 40)),
    weights=st.sampled_from([(1.0, 0.0), (1.0, 0.7), (1.0, 0.5, 0.0), (0.6, 1.0, 2.0)]),
    real=st.booleans(),
)
def test_kernel_matches_the_definition_whatever_it_shrank_before(shape, weights, real):
    x = complex_noise(shape).real.copy() if real else complex_noise(shape)
    shrink, out = OrientedShrink(shape, not real, weights), np.empty_like(x)
    shrink(np.full_like(x, np.nan), 1.0, out)
    shrink(x, 0.8, out)
    assert np.allclose(out, by_definition(x, 0.8, weights), atol=1e-5)


def test_a_slanted_edge_is_cleaner_than_under_plain_wavelets():
    rows, columns = np.indices((64, 64))
    stripes = np.tanh(4 * np.sin((rows + columns) * np.pi / 8))
    noisy = stripes + 0.1 * np.random.default_rng(0).standard_normal(stripes.shape)
    plain, oriented = (
        min(nrmse(kind(noisy.shape).shrink(noisy, WIENER, t), stripes) for t in (0.05, 0.1, 0.2, 0.4))
        for kind in (cs.UndecimatedWavelet, OrientedWavelet)
    )
    assert oriented < 0.85 * plain


@pytest.mark.parametrize("threshold", [0, 1e-4, 1e-7, 1e-10])
def test_a_straight_edge_survives_thresholds_far_below_it(threshold):
    x = np.float32(np.add.outer(np.arange(32), 2 * np.arange(32)) % 32) * np.float32(0.0371)
    assert np.allclose(OrientedWavelet(x.shape).shrink(x, WIENER, threshold), x, atol=1e-4)
