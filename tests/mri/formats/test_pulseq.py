import shutil
import sys

import numpy as np
import pypulseq as pp
import pytest
from scipy import ndimage

from recon_server import InputError, reconstruct, send
from recon_server.mrd.dataset import write_dataset
from support.ghosts import ghost_level
from support.scans import coil_maps, header, nrmse, phantom, readouts, scan

SIZE, FOV = 32, 0.256
TRUTH = phantom(SIZE, SIZE)
SYSTEM = pp.Opts(max_grad=80, grad_unit="mT/m", max_slew=400, slew_unit="T/m/s")


def lobe(axis, cycles):
    return pp.make_trapezoid(axis, area=cycles / FOV, duration=1e-3, system=SYSTEM)


class Design:
    """Blocks of a sequence, with the gain that each ADC event's signal is to have."""

    def __init__(self, depth_m=0.005):
        self.sequence, self.gains = pp.Sequence(SYSTEM), []
        self.sequence.set_definition("FOV", [FOV, FOV, depth_m])

    def excite(self, slice_m=0.0):
        pulse, select, rewind = pp.make_sinc_pulse(
            0.2, duration=1e-3, slice_thickness=0.005, return_gz=True, system=SYSTEM, use="excitation"
        )
        pulse.freq_offset = select.amplitude * slice_m
        self.sequence.add_block(pulse, select)
        self.sequence.add_block(rewind)

    def read(self, direction=(1, 0), gain=1, labels=()):
        """Across k-space, from where the sequence stands. `direction` is (x, y)."""
        flat = pp.make_trapezoid("x", flat_area=SIZE / FOV, flat_time=1.28e-3, rise_time=1e-4, system=SYSTEM)
        parts = [pp.scale_grad(flat, part) for part in direction]
        parts[1].channel = "y"
        adc = pp.make_adc(2 * SIZE, duration=1.28e-3, delay=1e-4, system=SYSTEM)
        self.sequence.add_block(*(part for part in parts if part.amplitude), adc, *labels)
        self.gains.append(gain)

    def move(self, x, y):
        self.sequence.add_block(lobe("x", x or 1e-6), lobe("y", y or 1e-6))

    def files(self, folder):
        """The scan has no counters, flags or true header."""
        self.sequence.write(str(folder / "scan.seq"))
        k = self.sequence.calculate_kspace()[0].reshape(3, len(self.gains), -1) * FOV / SIZE
        x, y = (np.exp(-2j * np.pi * k[axis, ..., None] * (np.arange(SIZE) - SIZE // 2)) for axis in (0, 1))
        data = np.einsum("cyx,rsy,rsx->crs", coil_maps(4, SIZE, SIZE) * TRUTH, y, x, optimize=True) / SIZE
        write_dataset(folder / "scan.h5", scan(header(), readouts(data * np.c_[self.gains], steps=0)))
        return folder / "scan.h5", str(folder / "scan.seq")


EDGE = SIZE / 2 * (1 + 1 / 12.8)  # half the area of a readout with its ramps


def assert_images(images, gains, bound=0.03):
    assert len(images) == len(gains)
    for image, gain in zip(images, gains, strict=True):
        assert nrmse(image.pixels / image.pixels.mean(), TRUTH / TRUTH.mean()) < bound and not image.suspect
        assert image.pixels.mean() / images[0].pixels.mean() == pytest.approx(gain / gains[0], rel=0.01)


def gradient_echoes(slices=(0.0,), echoes=1, repeats=1, label=None):
    design = Design()
    for repeat, line, index in np.ndindex(repeats, SIZE, len(slices)):
        design.excite(slices[index])
        design.move(-EDGE, line - SIZE // 2)
        for echo in range(echoes):
            labels = [pp.make_label(label, "SET", repeat)] if label else []
            design.read(((-1) ** echo, 0), 1 + repeat + index + echo, labels)
    return design


def test_slices_follow_their_excitations(tmp_path):
    path, sequence = gradient_echoes(slices=(0.01, -0.02)).files(tmp_path)
    images = reconstruct(path, sequence=sequence)
    assert_images(images, [2, 1])
    assert np.allclose([image.plane.centre_mm[2] for image in images], [-20, 10], atol=0.01)
    assert images[0].plane.spacing_mm == (8, 8)


def test_bipolar_echoes_reach_a_server_with_their_times(tmp_path, server):
    path, sequence = gradient_echoes(echoes=2).files(tmp_path)
    assert_images(send(path, server.grpc_url, sequence=sequence), [1, 2])
    first, second = (image.attributes["EchoTime"] for image in reconstruct(path, sequence=sequence))
    assert second - first == pytest.approx(1.48, abs=0.03)


@pytest.mark.parametrize(("label", "gains"), [(None, [1, 2]), ("SET", [1, 2]), ("AVG", [1.5])])
def test_labels_say_what_a_repeat_is(tmp_path, label, gains):
    path, sequence = gradient_echoes(repeats=2, label=label).files(tmp_path)
    images = reconstruct(path, sequence=sequence, repeats="average")
    assert_images(images, gains)
    assert len({image.series for image in images}) == 1 + (label == "SET")


def test_epi_with_unlabelled_navigators(tmp_path):
    design = Design()
    design.excite()
    design.move(EDGE, 0)
    for sign in (-1, 1, -1):
        design.read((sign, 0))
    for line in range(SIZE):
        design.move(0, 1 if line else -SIZE // 2)
        design.read(((-1) ** line, 0))
    path, sequence = design.files(tmp_path)
    assert_images(reconstruct(path, sequence=sequence, ghost_correction="navigators"), [1])


def test_a_readout_along_y_turns_the_image_and_its_directions(tmp_path):
    design = Design()
    for line in range(SIZE):
        design.excite()
        design.move(line - SIZE // 2, -EDGE)
        design.read((0, 1))
    path, sequence = design.files(tmp_path)
    (image,) = reconstruct(path, sequence=sequence)
    assert np.corrcoef(image.pixels.ravel(), TRUTH.T.ravel())[0, 1] > 0.999
    assert image.plane.row_direction == (0, 1, 0)


def test_spokes(tmp_path):
    design = Design()
    for angle in np.arange(30) * np.pi / 30:
        design.excite()
        design.move(-EDGE * np.cos(angle), -EDGE * np.sin(angle))
        design.read((np.cos(angle), np.sin(angle)))
    path, sequence = design.files(tmp_path)
    assert_images(reconstruct(path, sequence=sequence), [1], bound=0.05)


def test_refusals(tmp_path, monkeypatch):
    path, sequence = gradient_echoes().files(tmp_path)
    gradient_echoes(echoes=2).sequence.write(str(tmp_path / "other.seq"))
    text = (tmp_path / "scan.seq").read_text()
    (tmp_path / "cut.seq").write_text(text[: len(text) // 2])
    for name, cause in {
        "other.seq": "64 readouts",
        "cut.seq": "damaged",
        "scan.h5": "sequence|Pulseq",
    }.items():
        with pytest.raises(InputError, match=cause):
            reconstruct(path, sequence=str(tmp_path / name))
    with pytest.raises(InputError, match="names a file"):
        reconstruct(scan(header(), readouts(np.ones((1, 64, 64)))), sequence=sequence)
    monkeypatch.setitem(sys.modules, "pypulseq", None)
    with pytest.raises(InputError, match=r"recon-server\[pulseq\]"):
        reconstruct(path, sequence=sequence)


def test_three_real_echoes_match_and_their_air_is_in_front(data):
    first, *later = reconstruct(data / "mri/pulseq_gre_3echo_bipolar.dat")
    smooth = [ndimage.gaussian_filter(image.pixels, 1).ravel() for image in (first, *later)]
    assert len(later) == 2 and np.corrcoef(smooth).min() > 0.98
    assert [round(image.attributes["EchoTime"]) for image in (first, *later)] == [4, 9, 15]
    # Two filled tubes stand out of the liquid, into the air.
    widths = (ndimage.gaussian_filter(first.pixels, 1) > 0.15 * first.pixels.max()).sum(axis=1)
    front, back = widths[widths > 0][[4, -5]]
    assert first.plane.column_direction[1] > 0.99 and front < 0.5 * back


def test_the_real_epi_needs_its_sequence_and_then_has_no_ghost(data, tmp_path):
    alone = shutil.copy(data / "mri/pulseq_epi_ramp_pe_plus.dat", tmp_path)
    with pytest.raises(InputError, match="sequence=FILE"):
        reconstruct(alone)
    (image,) = reconstruct(alone, sequence=str(data / "mri/pulseq_epi_ramp_pe_plus.seq"))
    assert image.pixels.shape == (96, 96) and ghost_level(image.pixels) < 0.02


def test_a_sequence_that_the_scanner_ran_twice_gives_two_repetitions(tmp_path):
    path, _ = gradient_echoes(repeats=2).files(tmp_path)
    gradient_echoes().sequence.write(str(tmp_path / "once.seq"))
    assert_images(reconstruct(path, sequence=str(tmp_path / "once.seq")), [1, 2])
