import numpy as np
import pytest

from recon_server import reconstruct
from recon_server.cs.metrics import object_mask
from recon_server.mrd.layout import Flag
from support.scans import (
    calibration_mode,
    complex_noise,
    fft,
    header,
    kspace,
    nrmse,
    phantom,
    readouts,
    scan,
    undersampled,
)

SIEMENS = "<acquisitionSystemInformation><systemVendor>SIEMENS</systemVendor></acquisitionSystemInformation>"
TRUTH = phantom()
OPPOSITE = scan(header(before=SIEMENS), readouts(kspace(TRUTH).conj(), undersampled()))


def test_siemens_data_comes_out_the_right_way_round_and_says_so():
    (image,) = reconstruct(OPPOSITE)
    assert nrmse(image.pixels, TRUTH) < 0.02
    assert "kspace_sign" in image.assumptions[0]
    unnamed = scan(header(), *OPPOSITE.chunks())
    assert np.array_equal(reconstruct(unnamed, kspace_sign="opposite")[0].pixels, image.pixels)


def test_a_flip_that_is_set_gives_the_pixels_of_data_with_no_vendor():
    for flip in ("none", "xy"):
        unnamed = reconstruct(scan(header(), *OPPOSITE.chunks()), flip=flip)
        assert np.array_equal(reconstruct(OPPOSITE, flip=flip)[0].pixels, unnamed[0].pixels)


def test_every_partition_of_an_oversampled_slab_keeps_its_place():
    levels = np.arange(1.0, 13)
    k = fft(levels[:, None, None] * phantom(16, 16), (0, 1, 2)).conj()
    text = header((16, 16, 12), (64, 64, 60), (16, 16, 8), (64, 64, 40), before=SIEMENS, partitions=12)
    images = reconstruct(scan(text, *(readouts(k[None, z], kspace_encode_step_2=z) for z in range(12))))
    assert np.allclose(
        [image.pixels.max() / phantom(16, 16).max() for image in images], levels[2:10], rtol=1e-4
    )


def test_a_radial_scan_is_turned_too():
    angles, radii = np.pi * np.arange(52) / 52, (np.arange(64) - 32) / 64
    path = np.stack([np.outer(np.cos(angles), radii), np.outer(np.sin(angles), radii)], axis=-1)
    y, x = np.mgrid[-16:16, -16:16]
    k = np.exp(2j * np.pi * (path[..., :1] * x.ravel() + path[..., 1:] * y.ravel())) @ phantom(32, 32).ravel()
    text = header((32, 32), before=SIEMENS, inside="<trajectory>radial</trajectory>")
    (image,) = reconstruct(scan(text, readouts(k[None], trajectory=path)))
    assert np.corrcoef(image.pixels.ravel(), phantom(32, 32).ravel())[0, 1] > 0.98


@pytest.mark.parametrize("name", ["siemens_skyra_phantom_r3_noise", "siemens_prisma_phantom_2echo"])
def test_the_air_in_a_supine_phantom_lies_in_front(data, name):
    from scipy import ndimage
    from skimage.morphology import convex_hull_image

    image = reconstruct(data / "mri" / f"{name}.h5")[0]
    water = image.pixels > 0.5 * np.median(image.pixels[object_mask(image.pixels)])
    bottles, count = ndimage.label(ndimage.binary_opening(water))
    hulls = np.any([convex_hull_image(bottles == label) for label in range(1, count + 1)], axis=0)
    air = ndimage.binary_opening(hulls & ~water, np.ones((2, 2)))
    down, along = np.subtract(ndimage.center_of_mass(air), ndimage.center_of_mass(water))
    towards_the_back = along * image.plane.row_direction[1] + down * image.plane.column_direction[1]
    assert towards_the_back < -15


def test_the_noise_scan_and_the_reference_scan_turn_with_the_image():
    coupling = np.eye(6) + 0.3 * complex_noise((6, 6), 1)
    noise = np.einsum("ab,bls->als", coupling, 0.002 * complex_noise((6, 8, 256), 2))
    k = np.einsum("ab,byx->ayx", coupling, kspace(TRUTH, noise=0.002))

    def pixels(before, signed):
        chunks = [
            readouts(signed(noise), flags=Flag.NOISE, last=0),
            readouts(signed(k), range(20, 44), flags=Flag.CALIBRATION, last=0),
            readouts(signed(k), range(0, 64, 2)),
        ]
        text = header(before=before, inside=calibration_mode("separate"))
        return reconstruct(scan(text, *chunks))[0].pixels

    assert nrmse(pixels(SIEMENS, np.conj), pixels("", np.asarray)) < 1e-3
