import numpy as np
import pytest

from recon_server import cs
from recon_server.cs.transforms.patch_groups import PatchGroups
from support.scans import complex_noise, nrmse


def test_patch_groups_denoise_a_repeating_texture_better_than_wavelets():
    texture = np.tile(complex_noise((5, 5)).real, (8, 7)).astype(np.complex64)
    noisy, rule = texture + 0.2 * complex_noise(texture.shape, 1).real, cs.Shrinkage("wiener")
    groups, z = PatchGroups(noisy), complex_noise((90, 24, 25), 2)
    assert np.vdot(z, groups.forward(noisy)) == pytest.approx(np.vdot(groups.adjoint(z), noisy), rel=1e-3)
    wavelets = min(
        nrmse(cs.UndecimatedWavelet(noisy.shape).shrink(noisy, rule, t), texture) for t in (0.05, 0.1, 0.3)
    )
    assert nrmse(groups.shrink(noisy, rule, 0.3), texture) < 0.7 * wavelets
