import numpy as np
import pytest
from PIL import Image
from skimage.filters import threshold_otsu

import recon_server
from recon_server.simulators.ct import raster
from recon_server.simulators.ellipses import SHEPP_LOGAN
from support.ct import integrals, pixels, sinogram_scan

FULL_TURN = {"angle_range": [0, 360]}


@pytest.mark.parametrize(
    ("name", "values", "axis"),
    [
        ("tooth.h5", {}, 296),
        ("tooth.h5", {"views": "::6"}, 296),
        ("tooth.h5", {"views": "3::6"}, 296),
        ("sinogram_360_neutron_image.tif", FULL_TURN, 244.8),
        ("sinogram_360_neutron_image.tif", {"views": "::15", **FULL_TURN}, 244.8),
    ],
)
def test_the_axis_is_within_half_a_pixel(data, name, values, axis):
    image = recon_server.reconstruct(data / "ct" / name, solver="fbp", size=16, **values)[0]
    assert float(image.method["center"]) == pytest.approx(axis, abs=0.5)


def test_the_tooth_from_31_views_is_above_the_best_peer(data):
    (reference,) = pixels(data / "ct/tooth.h5", rows=0, center=296, rings="none")
    (image,) = pixels(data / "ct/tooth.h5", rows=0, views="::6")
    inside = np.hypot(*np.meshgrid(*[np.arange(640) - 319.5] * 2)) <= 0.45 * 640
    error = np.mean((image - reference)[inside] ** 2)
    assert 10 * np.log10(np.percentile(reference[inside], 99.9) ** 2 / error) > 23.9


def test_the_neutron_scans_dead_pixels_draw_no_rings(data):
    radius = np.hypot(*np.meshgrid(*[np.arange(503) - 251] * 2))

    def ring(**values):
        (image,) = pixels(data / "ct/sinogram_360_neutron_image.tif", **FULL_TURN, **values)
        return np.abs(np.diff([image[abs(radius - r) < 0.5].mean() for r in range(64, 107)], 2)).max()

    assert ring() < 0.3 * ring(rings="none")


@pytest.mark.parametrize(("views", "least"), [(":", 0.99), ("0:181:4", 0.85)])
def test_the_helsinki_fan_scan_matches_its_segmentation(data, views, least):
    (image,) = pixels(data / "ct/htc2022_ta_full.mat", views=views, size=512, iterations=30)
    segmentation = np.asarray(Image.open(data / "ct/htc2022_ta_full_recon_fbp_seg.png").convert("L")) > 127
    assert np.corrcoef((image > threshold_otsu(image)).ravel(), segmentation.ravel())[0, 1] > least


def test_a_nexus_file_with_dangling_links_is_read(data):
    images = recon_server.reconstruct(data / "ct/layout_only_diad/k11-18014.nxs", rows="3:5")
    assert [(image.pixels.shape, image.method["views"]) for image in images] == [((26, 26), 3001)] * 2


def test_auto_is_above_the_best_of_the_limited_angle_paper():
    degrees = np.arange(155)
    (image,) = pixels(sinogram_scan(256 * integrals(degrees, 512, ellipses=SHEPP_LOGAN), degrees))
    error = (image - raster(SHEPP_LOGAN, 512))[raster(SHEPP_LOGAN[:1], 512) > 0]
    assert -10 * np.log10(np.mean(error**2)) > 26.4


@pytest.mark.parametrize("views", ["0:181", "200:321", "300:721:2"])
def test_parts_of_the_helsinki_scan_are_not_suspect(data, views):
    (image,) = recon_server.reconstruct(data / "ct/htc2022_ta_full.mat", views=views, solver="fbp", size=16)
    assert not image.suspect
