import numpy as np
import pytest
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from recon_server import cs
from recon_server.cs import metrics
from support.scans import phantom


def test_values_worked_by_hand():
    reference, image = np.array([3.0, 4.0]), np.array([3.0, 3.5])
    assert metrics.mse(image, reference) == 0.125
    assert metrics.rmse(image, reference) == pytest.approx(0.125**0.5)
    assert metrics.nmse(image, reference) == pytest.approx(0.01)
    assert metrics.snr(image, reference) == pytest.approx(20)
    assert metrics.isnr(image, reference, np.array([3.0, -1.0])) == pytest.approx(20)
    assert metrics.artifact_power(1j * image, reference) == pytest.approx(0.01)
    assert metrics.fitness(image, cs.Problem(cs.Matrix(2 * np.eye(2)), reference)) == pytest.approx(18)


def test_values_match_scikit_image_and_numpy():
    reference = phantom(40, 56)
    image = reference + 0.05 * np.random.default_rng(0).standard_normal(reference.shape)
    window = {"gaussian_weights": True, "use_sample_covariance": False, "data_range": np.ptp(reference)}
    assert metrics.ssim(image, reference) == pytest.approx(structural_similarity(image, reference, **window))
    expected = peak_signal_noise_ratio(reference, image, data_range=reference.max())
    assert metrics.psnr(image, reference) == pytest.approx(expected)
    expected = np.corrcoef(image.ravel(), reference.ravel())[0, 1]
    assert metrics.correlation(image, reference) == pytest.approx(expected)


def test_equal_empty_and_integer_images():
    image, empty = np.uint8([[0, 200], [100, 50]]), np.zeros((2, 2), np.uint8)
    assert metrics.psnr(image, image) == metrics.snr(empty, empty) == np.inf
    assert metrics.mse(empty, image) == 13125
    assert metrics.correlation(empty, image) == metrics.isnr(image, image, image) == 0
    assert metrics.ssim(image, image) == pytest.approx(1)
