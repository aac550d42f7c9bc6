"""3-D, partial Fourier, fold-over and supports."""

import numpy as np
import pytest

from recon_server import InputError, reconstruct, send
from recon_server.mrd.dataset import write_dataset
from recon_server.simulators.mri import simulate_mri
from support import scans
from support.scans import header, kspace, nrmse, phantom, readouts, scan, undersampled


def stack(source, **values):
    return np.stack([image.pixels for image in reconstruct(source, **values)])


def test_a_volume_has_its_partitions_in_place_and_loses_its_slab_oversampling():
    volume = phantom(32, 32) * np.arange(1, 13)[:, None, None]
    k = scans.fft(scans.coil_maps(2, 32, 32)[:, None] * volume, (1, 2, 3))
    directions = {
        "position": (0, 0, 100),
        "read_dir": (1, 0, 0),
        "phase_dir": (0, 1, 0),
        "slice_dir": (0, 0, -1),
    }
    chunks = [readouts(k[:, z], kspace_encode_step_2=z, **directions) for z in range(12)]
    images = reconstruct(scan(header((32, 32, 12), (128, 128, 24), (32, 32, 8), (128, 128, 16)), *chunks))
    assert nrmse(np.stack([image.pixels for image in images]), volume[2:10]) < 1e-4
    assert [(i.instance, i.plane.centre_mm[2]) for i in images] == [(z + 1, 108 - 2 * z) for z in range(8)]


@pytest.mark.parametrize("sampling", ["poisson", "regular", "radial"])
def test_undersampled_volumes(sampling):
    depth = 6 if sampling == "radial" else 24
    simulation = simulate_mri(
        size=40, partitions=depth, coils=6, acceleration=4, sampling=sampling, noise=0.003
    )
    aliased = nrmse(stack(simulation.scan, solver="zero-filled"), simulation.truth)
    assert nrmse(stack(simulation.scan), simulation.truth) < 0.65 * aliased


BARS = phantom() + 0.4 * (phantom() > 0.45) * ((np.arange(64) % 7 < 3) ^ (np.arange(64)[:, None] % 10 < 4))


@pytest.mark.parametrize(
    "chunk",
    [
        readouts(kspace(BARS), range(24, 64)),
        readouts(kspace(BARS)[..., 24:], center_sample=8),
        readouts(kspace(BARS)[..., 24:], undersampled(64, 2), center_sample=8),
    ],
    ids=["phase", "readout", "readout, undersampled"],
)
def test_partial_fourier_does_not_blur(chunk):
    source = scan(header(), chunk)
    assert nrmse(stack(source)[0], BARS) < 0.4 * nrmse(stack(source, partial_fourier=False)[0], BARS)


def test_the_solver_fills_partial_fourier_along_the_phase_direction():
    lines = undersampled(64, 2)
    source = scan(header(), readouts(kspace(BARS, noise=0.002), lines[lines >= 22]))
    blurred = np.linalg.norm(scans.ifft(kspace(BARS) * (np.arange(64) >= 22)[:, None]), axis=0)
    assert nrmse(stack(source)[0], BARS) < 0.5 * nrmse(blurred, BARS)


def test_fold_over_gets_a_second_set_of_maps():
    wide = scans.coil_maps(8, 96, 64) * phantom(96, 64)
    folded = wide[:, 20:76].copy()
    folded[:, :20] += wide[:, 76:]
    folded[:, -20:] += wide[:, :20]
    source = scan(header((64, 56)), readouts(scans.fft(folded), undersampled(56, 2, 24)))
    (image,), truth = reconstruct(source), np.linalg.norm(folded, axis=0)
    assert image.method["map_sets"] == 2
    assert nrmse(image.pixels, truth) < 0.4 * nrmse(stack(source, map_sets=1)[0], truth)


def test_a_support_file_is_read_by_the_client_and_never_by_the_server(server, tmp_path):
    source, inside = scan(header(), readouts(kspace(phantom(), 1, 0.05), undersampled())), phantom() > 0.01
    write_dataset(tmp_path / "scan.h5", source)
    np.save(tmp_path / "mask.npy", inside)
    (image,) = send(tmp_path / "scan.h5", server.grpc_url, support=str(tmp_path / "mask.npy"))
    assert image.pixels[inside].mean() > 0.3 and not image.pixels[~inside].any()
    with pytest.raises(InputError, match="names a file"):
        reconstruct(source, support=str(tmp_path / "mask.npy"))
