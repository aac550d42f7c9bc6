import numpy as np
import pytest
import pywt
from hypothesis import given
from hypothesis import strategies as st

from recon_server import cs
from support.scans import complex_noise, nrmse

RULES = ["soft", "hard", "garrote", "tanh", "wiener"]


@given(
    shape=st.tuples(st.integers(1, 2), st.integers(1, 80), st.integers(1, 40)),
    levels=st.integers(1, 4),
    rule=st.sampled_from(RULES),
    real=st.booleans(),
)
def test_kernel_matches_numpy(shape, levels, rule, real):
    x = complex_noise(shape).real.copy() if real else complex_noise(shape)
    wavelet, shrinkage = cs.UndecimatedWavelet(shape, levels=levels), cs.Shrinkage(rule, 2.0)
    expected = cs.Transform.shrink(wavelet, x, shrinkage, 0.8)
    assert np.allclose(wavelet.shrink(x, shrinkage, 0.8), expected, atol=3e-4)


@pytest.mark.parametrize("name", ["haar", "db4"])
@pytest.mark.parametrize("shape", [(37,), (21, 30), (2, 9, 16)])
def test_is_a_tight_frame(name, shape):
    wavelet, x = cs.UndecimatedWavelet(shape, name, 3), complex_noise(shape)
    assert nrmse(wavelet.adjoint(wavelet.forward(x)), x) < 1e-5
    assert np.linalg.norm(wavelet.forward(x)) == pytest.approx(np.linalg.norm(x), rel=1e-5)


def test_equals_cycle_spinning_with_pywavelets():
    x = complex_noise((16, 16))

    def denoised(shift):
        coarse, *details = pywt.wavedec2(np.roll(x, shift, (0, 1)), "haar", "periodization", 2)
        shrunk = [tuple(pywt.threshold(band, 0.7) for band in level) for level in details]
        return np.roll(pywt.waverec2([coarse, *shrunk], "haar", "periodization"), np.negative(shift), (0, 1))

    expected = np.mean([denoised(shift) for shift in np.ndindex(4, 4)], axis=0)
    assert nrmse(cs.UndecimatedWavelet(x.shape).shrink(x, cs.Shrinkage("soft"), 0.7), expected) < 1e-5
