import io

import numpy as np
import pydicom
import pytest

from recon_server import reconstruct
from recon_server.simulators.mri import simulate_cine, simulate_mri
from recon_server.simulators.mri_contrasts import true_phase
from recon_server.simulators.mri_design import MriDesign
from support.commands import dciodvfy_errors
from support.scans import coordinates, fft, header, kspace, phantom, readouts, scan, undersampled
from support.sessions import outcome

Y, X = coordinates(64, 64)


def complex_images(source, **values):
    return np.stack([image.complex_pixels for image in reconstruct(source, complex_values=True, **values)])


def phase_error(later, first, expected, where):
    return np.sqrt(np.mean(np.angle(later * first.conj() * np.exp(-1j * expected))[..., where] ** 2))


@pytest.mark.parametrize(
    ("design", "values"),
    [
        ({"acceleration": 1}, {}),
        ({"acceleration": 1, "vendor": "Siemens"}, {}),
        ({}, {}),
        ({"vary_lines": True, "coils": 12}, {"contrasts": "independent"}),
        ({"acceleration": 1.3}, {"maps": "none"}),
        ({"sampling": "radial"}, {}),
        ({"sampling": "regular"}, {"snr_units": True}),
    ],
)
def test_the_phase_between_echoes_is_the_fields(design, values):
    design = {"size": 64, "echoes": 2, "off_resonance_hz": 40, "acceleration": 2, "noise": 0.002} | design
    simulation = simulate_mri(**design)
    images = reconstruct(simulation.scan, complex_values=True, **values)
    first, second = (image.complex_pixels for image in images if image.complex_pixels is not None)
    field = true_phase(MriDesign(**design), 1) - true_phase(MriDesign(**design), 0)
    tissue = simulation.truth[1] > 0.1 * simulation.truth.max()
    assert np.ptp(field[tissue]) > 2 and phase_error(second, first, field, tissue) < 0.06


@pytest.mark.parametrize("acceleration", [1, 2])
def test_a_volumes_echoes_share_their_reference(acceleration):
    design = {"size": 32, "partitions": 16, "echoes": 2, "off_resonance_hz": 30, "coils": 4, "noise": 0.002}
    simulation = simulate_mri(acceleration=acceleration, **design)
    first, second = complex_images(simulation.scan).reshape(2, 16, 32, 32)
    field = true_phase(MriDesign(**design), 1) - true_phase(MriDesign(**design), 0)
    assert phase_error(second, first, field, simulation.truth[16:] > 0.15 * simulation.truth.max()) < 0.07


def test_a_vessel_keeps_its_step_in_every_frame_of_a_flow_cine():
    design = {"size": 64, "phases": 4, "flow_rad": 1.2, "acceleration": 3, "phantom": "brain", "noise": 0.003}
    still, flowing = complex_images(simulate_cine(**design).scan).reshape(2, 4, 64, 64)
    vessel = true_phase(MriDesign(**design), 0, 1) > 0
    core = vessel & np.roll(vessel, (1, 1), (0, 1)) & np.roll(vessel, (-1, -1), (0, 1))
    np.testing.assert_allclose(np.angle((flowing * still.conj())[:, core].sum(axis=1)), 1.2, rtol=0.05)


@pytest.mark.parametrize("frames", ["independent", "sequential"])
def test_frames_solved_apart_share_their_reference(frames):
    chunks = [
        readouts(
            kspace(phantom() * np.exp(1j * t * (1 + X)), noise=0.002, seed=t), undersampled(), repetition=t
        )
        for t in range(3)
    ]
    images = complex_images(scan(header(repetition=3), *chunks), frames=frames)
    assert phase_error(images[2], images[0], 2 * (1 + X), phantom() > 0.4) < 0.03


@pytest.mark.parametrize("lines", [None, undersampled(step=2, centre=24)])
def test_one_coil_keeps_its_own_phase(lines):
    truth = phantom() * np.exp(1j * (0.5 + 2 * X - Y**2))
    (image,) = complex_images(scan(header(), readouts(fft(truth)[None], lines)))
    assert np.abs(image - truth)[phantom() > 0.4].mean() < 0.02


def test_a_ring_of_coils_leaves_no_vortex_in_the_phase():
    angles = 2 * np.pi * np.arange(8)[:, None, None] / 8
    # Loops whose strongest common mode is blind in the middle, with a weaker one that is not.
    fields = np.exp(1j * angles) * (X + 1j * Y) + 0.25 * np.exp(2j * angles)
    (image,) = complex_images(scan(header(), readouts(fft(phantom() * fields))))
    steps = np.abs(np.angle(image[:, 1:] * image[:, :-1].conj()))
    assert steps[(phantom()[:, 1:] > 0.15) & (phantom()[:, :-1] > 0.15)].max() < 0.3


def test_phase_follows_the_magnitude_through_flips_and_the_recon_space():
    truth = phantom() * np.exp(1j * (X - 0.5 * Y))
    source = scan(header(recon=(128, 64), recon_fov=(256, 256)), readouts(fft(truth)[None]))
    (plain,), (flipped,) = complex_images(source), complex_images(source, flip="y")
    np.testing.assert_allclose(plain[:, ::2], truth, atol=1e-4)
    np.testing.assert_allclose(flipped[1:], plain[:0:-1], atol=1e-6)


def test_a_phase_series_is_added_and_the_magnitudes_stay(tmp_path, tool):
    source = simulate_mri(size=48, slices=2, acceleration=2).scan
    instances, summary = outcome(source, phase_images=True)
    phases = [instance for instance in instances if instance.image.series.is_phase]
    magnitudes = [instance.image.pixels for instance in instances if not instance.image.series.is_phase]
    np.testing.assert_array_equal(magnitudes, [image.pixels for image in reconstruct(source)])
    assert [instance.image.instance for instance in phases] == [1, 2] and not summary.warnings
    dataset = pydicom.dcmread(io.BytesIO(phases[0].dicom))
    (mapping,) = dataset.RealWorldValueMappingSequence
    radians = dataset.pixel_array * mapping.RealWorldValueSlope + mapping.RealWorldValueIntercept
    assert "PHASE" in dataset.ImageType
    np.testing.assert_allclose(radians, phases[0].image.pixels, atol=2e-3)
    (tmp_path / "phase.dcm").write_bytes(phases[0].dicom)
    assert not dciodvfy_errors(tool, tmp_path / "phase.dcm")
