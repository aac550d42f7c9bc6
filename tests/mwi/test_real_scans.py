import numpy as np
import pytest

from recon_server import reconstruct
from support.rasters import PANEL, correlation, foam, panel, peak_near

TARGETS = {
    34: [(8, 15), (13, 28), (19, 41)],
    65: [(30, 14), (30, 27), (30, 39)],
    81: [(42, 20), (42, 32), (41, 44)],
}


def test_the_foam_shows_nine_targets_in_place(data):
    images = reconstruct(
        data / "mwi/blue_foam_2d.mat", step_mm=2, frequency_ghz=44.56, depth_mm=list(TARGETS)
    )
    for image, places in zip(images, TARGETS.values(), strict=True):
        assert max(peak_near(image.pixels, *place) for place in places) <= 1


@pytest.mark.parametrize("seed", range(4))
def test_the_foam_from_30_percent(data, seed):
    raster = foam(data)
    mask, reference = raster.mask(seed=seed), raster.focused(34)
    (image,) = reconstruct(raster.scan(mask, with_grid=False), depth_mm=34)
    assert (
        correlation(image.pixels, reference)
        > 0.95
        > correlation(raster.interpolated(mask).focused(34), reference)
    )


def test_whole_lines_of_the_foam_stay_stable_over_many_iterations(data):
    raster = foam(data)
    mask = np.broadcast_to(np.random.default_rng(1).random((91, 1)) < 0.3, (91, 61))
    (image,) = reconstruct(raster.scan(mask), depth_mm=34, iterations=150, tolerance=0)
    reference = raster.focused(34)
    assert correlation(image.pixels, reference) > correlation(
        raster.interpolated(mask).focused(34), reference
    )


def test_the_panel_shows_its_defect_from_30_percent(data, tmp_path):
    raster = panel(data)
    mask, reference = raster.mask(), raster.focused(100)
    np.save(tmp_path / "sparse.npy", np.load(data / PANEL) * mask)
    geometry = {"step_mm": 3, "band_ghz": [22.2, 26.2], "phase_calibration": str(data / "mwi/myfile_phi.txt")}
    (image,) = reconstruct(tmp_path / "sparse.npy", depth_mm=100, **geometry)
    cubic = raster.interpolated(mask).focused(100)
    for region in (np.s_[:, :], np.s_[46:94, 50:99]):
        ours, theirs = (correlation(pixels[region], reference[region]) for pixels in (image.pixels, cubic))
        assert ours > max(theirs, 0.98)
    edges = np.hypot(*np.gradient(image.pixels))
    assert edges[54:86, 58:91].mean() > 3 * edges[100:132, 58:91].mean()
    (found,) = reconstruct(data / PANEL, autofocus=True, **geometry)
    assert 90 <= found.attributes["SliceLocation"] <= 110
