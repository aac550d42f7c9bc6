import numpy as np
import pytest

from recon_server.cs import Shrinkage
from recon_server.cs.transforms import TotalVariation
from recon_server.cs.transforms.volume_variation import VolumeVariation

SOFT = Shrinkage("soft")


@pytest.mark.parametrize("shape", [(5, 6, 7), (1, 4, 9), (6, 1, 1)])
def test_differences_and_their_adjoint(shape):
    random, prior = np.random.default_rng(0), VolumeVariation(0.6)
    x, z = random.standard_normal(shape), random.standard_normal((3, *shape))
    assert np.vdot(prior.forward(x), z) == pytest.approx(np.vdot(x, prior.adjoint(z)))


@pytest.mark.parametrize(("axis", "thickness"), [(0, 2.0), (0, 0.5), (1, 2.0), (2, 2.0)])
def test_a_step_along_any_axis_shrinks_as_the_formula_says(axis, thickness):
    step = np.moveaxis(np.ones((4, 4, 1), np.float32) * np.float32([0, 0, 0, 1, 1]), 2, axis)
    pull = 0.1 / (thickness if axis == 0 else 1)
    smooth = VolumeVariation(thickness, 600).shrink(step, SOFT, 0.1)
    assert np.allclose(smooth, np.where(step > 0, 1 - pull / 2, pull / 3), atol=1e-3)


def test_equal_slices_are_smoothed_as_one_image_is():
    image = np.random.default_rng(1).random((9, 11), np.float32)
    smooth = VolumeVariation(iterations=1500).shrink(np.stack([image] * 3), SOFT, 0.1)
    assert np.allclose(smooth, TotalVariation(1500).shrink(image, SOFT, 0.1), atol=2e-3)


def test_a_hard_rule_leaves_a_high_step_alone():
    step = np.ones((4, 4, 1), np.float32) * np.float32([0, 0, 0, 1, 1])
    assert np.allclose(VolumeVariation().shrink(step, Shrinkage("hard"), 0.1), step)
