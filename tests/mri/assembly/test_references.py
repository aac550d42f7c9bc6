import numpy as np
import pytest

from recon_server.mrd.layout import Flag
from support.outcomes import outcome
from support.scans import calibration_mode, coordinates, header, kspace, nrmse, phantom, readouts, scan

TRUTH = phantom()
OTHER = (TRUTH > 0.05) * (1.5 - TRUTH) * np.exp(2j + 1j * coordinates(64, 64)[1])
K, K_OTHER = kspace(TRUTH, 8, 0.001), kspace(OTHER, 8, 0.001, 1)
REGULAR, CENTRE = np.arange(2, 64, 3), np.arange(20, 44)


@pytest.mark.parametrize("mode", ["", "other", "interleaved", "embedded"])
def test_a_reference_of_another_contrast_is_kept_apart_whatever_the_mode(mode):
    chunks = readouts(K_OTHER, CENTRE, flags=Flag.CALIBRATION), readouts(K, REGULAR)
    right = outcome(scan(header(inside=calibration_mode("separate")), *chunks))
    result = outcome(scan(header(inside=calibration_mode(mode)), *chunks))
    assert np.array_equal(result.pixels, right.pixels) and nrmse(right.pixels, TRUTH) < 0.06
    assert "a scan of their own" in result.assumed and "reference" not in right.assumed and not result.warned


@pytest.mark.parametrize("mode", ["", "separate"])
def test_reference_lines_that_fill_the_gaps_join_the_image(mode):
    chunks = readouts(K, np.setdiff1d(CENTRE, REGULAR), flags=Flag.CALIBRATION), readouts(K, REGULAR)
    right = outcome(scan(header(inside=calibration_mode("embedded")), *chunks))
    assert np.array_equal(outcome(scan(header(inside=calibration_mode(mode)), *chunks)).pixels, right.pixels)


def test_a_line_with_both_calibration_flags_is_imaging_data():
    flags = np.isin(range(64), CENTRE) * (Flag.CALIBRATION | Flag.CALIBRATION_AND_IMAGING)
    (image,) = outcome(
        scan(header(inside=calibration_mode("separate")), readouts(K, flags=flags)), reference="separate"
    ).images
    assert image.method["solver"] == "direct"


@pytest.mark.parametrize("flag", [Flag.CALIBRATION, 0])
@pytest.mark.parametrize("contrasts", ["joint", "independent"])
def test_a_later_echo_borrows_the_whole_centre_of_the_first(flag, contrasts):
    chunks = (
        readouts(K_OTHER, np.setdiff1d(CENTRE, REGULAR), flags=flag, last=0),
        readouts(K_OTHER, REGULAR),
        readouts(K, REGULAR, contrast=1),
    )
    result = outcome(
        scan(header(inside=calibration_mode("embedded"), contrast=2), *chunks), contrasts=contrasts
    )
    assert nrmse(result.pixels[1], TRUTH) < 0.06 and not result.warned


def test_an_echo_with_its_own_centre_does_not_borrow_the_first_ones():
    text = header(inside=calibration_mode("embedded"), contrast=2)
    first = (
        readouts(K_OTHER, CENTRE, flags=Flag.CALIBRATION),
        readouts(K_OTHER, np.setdiff1d(REGULAR, CENTRE)),
    )
    second = readouts(K, np.union1d(REGULAR, CENTRE), contrast=1)
    both, alone = (outcome(scan(text, *before, second), contrasts="independent") for before in (first, ()))
    assert np.array_equal(both.pixels[1], alone.pixels[0])
