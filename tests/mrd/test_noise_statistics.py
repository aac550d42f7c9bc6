import numpy as np

from recon_server.mrd.noise import NoiseStatistics


def test_a_shorter_dwell_has_more_noise_and_readouts_merge_at_one_dwell():
    slow = NoiseStatistics(np.eye(2), 100, dwell_us=10)
    assert np.allclose(slow.at_dwell(2.5), 4 * np.eye(2))
    merged = slow.merged(NoiseStatistics(4 * np.eye(2), 300, dwell_us=2.5))
    assert np.allclose(merged.covariance, np.eye(2)) and (merged.samples, merged.dwell_us) == (400, 10)


def test_coils_follow_their_names():
    noise = NoiseStatistics(np.diag([1, 2, 3]), 100, 10, ("a", "b", "c"))
    assert noise.in_order(["b", "c", "a"]).covariance.diagonal().tolist() == [2, 3, 1]
    assert noise.in_order(["a", "d"]) is None
