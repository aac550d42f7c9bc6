import numpy as np

from recon_server.mri.modality import Mri
from recon_server.simulators.mri import simulate_mri
from support.scans import header, kspace, phantom, readouts, scan, undersampled

K = kspace(phantom(48, 64), noise=0.001)


def test_a_slice_shows_its_lines_and_its_echo():
    _, picture = Mri().picture(scan(header((64, 48)), readouts(K, undersampled(48)), readouts(K, slice=1)))
    assert picture.shape == (48, 64) and np.unravel_index(picture.argmax(), picture.shape) == (24, 32)
    assert np.array_equal(np.flatnonzero(picture.any(axis=1)), undersampled(48))


def test_a_cine_shows_lines_against_frames():
    title, picture = Mri().picture(
        scan(header((64, 48)), *(readouts(K, range(t, 48, 3), phase=t) for t in range(3)))
    )
    assert "frames" in title and np.array_equal(picture > 0, np.arange(48)[:, None] % 3 == np.arange(3))


def test_a_volume_shows_partitions_against_lines():
    chunks = (readouts(K, range(z, 48, 2), kspace_encode_step_2=z) for z in range(2))
    _, picture = Mri().picture(scan(header((64, 48, 2)), *chunks))
    assert np.array_equal(picture > 0, np.arange(48) % 2 == np.arange(2)[:, None])


def test_spokes_show_their_trajectory():
    title, picture = Mri().picture(simulate_mri(size=32, coils=2, sampling="radial").scan)
    from_centre = np.hypot(*(np.argwhere(picture) - len(picture) / 2).T)
    assert (
        "trajectory" in title and from_centre.min() < 2 and 0.95 < 2 * from_centre.max() / len(picture) < 1.02
    )
