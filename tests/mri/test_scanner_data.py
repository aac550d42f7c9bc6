"""Public scanner data and ISMRMRD's own generator, through all three doors."""

import subprocess

import h5py
import numpy as np
import pytest

from recon_server import reconstruct, send
from recon_server.cs.metrics import object_mask, object_psnr


def through_all_doors(path, server):
    images = reconstruct(path)
    for url in (server.mrd_url, server.grpc_url):
        for sent, local in zip(send(path, url), images, strict=True):
            assert np.abs(sent.pixels - local.pixels).max() <= max(i.pixels.max() for i in images) / 8000
    return [image.pixels for image in images]


@pytest.mark.parametrize(("name", "tuned_bart_db"), [("brain_4ch_t2", 32.16), ("brain_8ch", 39.11)])
def test_brains_beat_tuned_bart(data, server, name, tuned_bart_db):
    (pixels,) = through_all_doors(data / "mri" / f"{name}_r4.h5", server)
    assert object_psnr(pixels, np.load(data / "mri" / f"{name}_reference.npy")) > tuned_bart_db + 0.5


def test_skyra_bottles_are_smooth_and_leave_no_ghost(data, server):
    (pixels,) = through_all_doors(data / "mri/siemens_skyra_phantom_r3_noise.h5", server)
    assert pixels.shape == (144, 192)
    for bottle in (pixels[60:110, 113:168], pixels[60:110, 23:78]):
        assert np.abs(np.diff(bottle, 2, axis=0)).max() < 0.15 * bottle.mean()
    assert pixels[1:30].max() < 0.1 * np.median(pixels[object_mask(pixels)])


def test_prisma_echoes_agree(data, server):
    first, second = through_all_doors(data / "mri/siemens_prisma_phantom_2echo.h5", server)
    assert first.shape == (64, 64)
    assert 0.99 < np.corrcoef(first.ravel(), second.ravel())[0, 1] < 1


@pytest.mark.parametrize(("options", "count"), [("", 1), ("-a 2 -w 16 -C", 2), ("-a 2", 2), ("-k", 1)])
def test_ismrmrd_generator(tool, server, tmp_path, options, count):
    path = tmp_path / "phantom.h5"
    subprocess.run([tool("ismrmrd_generate_cartesian_shepp_logan"), *options.split(), "-o", path], check=True)
    with h5py.File(path) as file:
        coil_images = file["dataset/coil_images"][0].view(np.complex64)
    truth = np.linalg.norm(coil_images, axis=0)[:, 128:384]
    images = through_all_doors(path, server)
    assert len(images) == count
    assert min(object_psnr(pixels, truth) for pixels in images) > 28  # its noise allows 28.4


def test_the_quality_protocol_goes_further(data):
    path, reference = data / "mri/brain_4ch_t2_r4.h5", np.load(data / "mri/brain_4ch_t2_reference.npy")
    auto, quality = (
        object_psnr(reconstruct(path, name)[0].pixels, reference) for name in ("auto", "quality")
    )
    assert quality > auto + 0.3
