import numpy as np
import pytest
import pywt
from hypothesis import given
from hypothesis import strategies as st
from skimage.restoration import denoise_tv_chambolle

from recon_server import cs
from support.scans import complex_noise, nrmse, phantom

SHAPES = st.lists(st.integers(1, 23), min_size=1, max_size=3).map(tuple)


@given(SHAPES, st.sampled_from(["haar", "db2", "db4", "sym8", "dct"]), st.integers(1, 6))
def test_bases_are_orthogonal_at_any_size(shape, family, levels):
    basis = cs.Dct() if family == "dct" else cs.Wavelet(shape, family, levels)
    x, z = complex_noise(shape), complex_noise(shape, 1)
    assert basis.forward(x).dtype == basis.adjoint(z).dtype == np.complex64
    assert nrmse(basis.adjoint(basis.forward(x)), x) < 1e-5
    assert np.vdot(basis.forward(x), z) == pytest.approx(np.vdot(x, basis.adjoint(z)), abs=1e-3)


@pytest.mark.parametrize("family", ["haar", "db4"])
def test_wavelets_match_pywavelets_and_spare_the_coarse_image(family):
    x = phantom(64, 128)
    expected, _ = pywt.coeffs_to_array(pywt.wavedec2(x, family, "periodization", 3))
    basis = cs.Wavelet(x.shape, family, 3)
    assert np.allclose(basis.forward(x), expected)
    assert np.allclose(basis.shrink(np.ones_like(x), cs.Shrinkage(), 100.0), 1)


@given(SHAPES)
def test_differences_have_their_adjoint(shape):
    tv, x = cs.TotalVariation(), complex_noise(shape)
    z = complex_noise(tv.forward(x).shape, 1)
    assert np.vdot(tv.forward(x), z) == pytest.approx(np.vdot(x, tv.adjoint(z)), abs=1e-3)


@pytest.mark.parametrize("shape", [(50,), (21, 30)])
def test_repeated_tv_steps_reach_chambolles_minimum_whatever_the_phase(shape):
    x = np.random.default_rng(0).standard_normal(shape).cumsum(-1)
    expected = denoise_tv_chambolle(x, weight=0.7, eps=0, max_num_iter=4000)
    for given_image, phase in ((x, 1), (x * (0.6 + 0.8j), 0.6 + 0.8j)):
        tv = cs.TotalVariation()
        *_, result = (tv.shrink(given_image, cs.Shrinkage(), 0.7) for _ in range(100))
        assert nrmse(result, expected * phase) < 1e-3


def test_tv_keeps_frames_apart_and_hard_rules_keep_edges_whole():
    frames = np.zeros((2, 6, 8))
    frames[0, :, 4:] = 5
    soft = cs.TotalVariation(300).shrink(frames, cs.Shrinkage("soft"), 1.0)
    assert np.allclose(soft[0], np.where(frames[0], 4.75, 0.25), atol=1e-2) and not soft[1].any()
    assert np.allclose(cs.TotalVariation(300).shrink(frames, cs.Shrinkage("hard"), 1.0), frames)
