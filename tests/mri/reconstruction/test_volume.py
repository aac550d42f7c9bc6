import numpy as np
import pytest

from recon_server import reconstruct
from recon_server.core import scratch
from recon_server.mri.reconstruction import recon_space, volume_unit
from recon_server.simulators.mri import simulate_mri
from support.scans import fft, header, phantom, readouts, scan


def stack(source, **values):
    return np.stack([image.pixels for image in reconstruct(source, **values)])


@pytest.mark.parametrize("acceleration", [1, 2])
def test_working_from_disk_in_blocks_changes_no_pixel(acceleration, monkeypatch):
    source = simulate_mri(size=24, partitions=12, coils=3, acceleration=acceleration).scan
    expected = stack(source, phase_images=True)
    monkeypatch.setattr(scratch, "LARGE_BYTES", 1000)
    monkeypatch.setattr(volume_unit, "_BLOCK_SAMPLES", 2000)
    np.testing.assert_allclose(stack(source, phase_images=True)[:12], expected[:12], atol=2e-3)


def test_partial_fourier_and_resampling_go_in_blocks(monkeypatch):
    k = fft(phantom(24, 32) * np.hanning(12)[:, None, None], (0, 1, 2))[:, None]
    chunks = [readouts(k[z], range(6, 24), kspace_encode_step_2=z, last=0) for z in range(12)]
    text = header((32, 24, 12), (64, 48, 24), (48, 32, 16), (64, 48, 24), lines=24, partitions=12)
    expected = stack(scan(text, *chunks))
    monkeypatch.setattr(recon_space, "_BLOCK_PIXELS", 2000)
    np.testing.assert_allclose(stack(scan(text, *chunks)), expected, atol=1e-5)


def test_flip_z_reverses_the_partitions_of_a_volume_and_never_frames():
    volume = simulate_mri(size=16, partitions=8, coils=2, acceleration=1, phantom="cardiac").scan
    plain = stack(volume)
    np.testing.assert_array_equal(stack(volume, flip="xz")[1:, :, 1:], plain[:0:-1, :, :0:-1])
    cine = simulate_mri(size=16, phases=4, coils=2, acceleration=2, phantom="cardiac").scan
    np.testing.assert_array_equal(stack(cine, flip="z"), stack(cine))
