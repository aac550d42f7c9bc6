import io

import numpy as np
import pydicom
import pytest

from recon_server import cs, reconstruct
from recon_server.cs.metrics import object_psnr
from recon_server.cs.transforms.contrasts import Contrasts
from recon_server.simulators.mri import simulate_mri
from support.scans import (
    complex_noise,
    coordinates,
    header,
    kspace,
    nrmse,
    phantom,
    readouts,
    scan,
    undersampled,
)
from support.sessions import outcome

Y, X = coordinates(64, 64)


def stack(source, **values):
    return np.stack([image.pixels for image in reconstruct(source, **values)])


@pytest.mark.parametrize(
    ("design", "gain_db"),
    [
        ({"vary_lines": True}, 2),
        ({"vary_lines": True, "off_resonance_hz": 40}, 2),
        ({}, 0),
        ({"size": 32, "partitions": 16, "coils": 4, "echoes": 3, "vary_lines": True}, 0.3),
    ],
)
def test_echoes_are_better_together(design, gain_db):
    simulation = simulate_mri(
        **{"phantom": "brain", "size": 96, "echoes": 4, "acceleration": 2.2, "coils": 3} | design
    )
    together, apart = (stack(simulation.scan, contrasts=way) for way in ("joint", "independent"))
    assert object_psnr(together, simulation.truth) > object_psnr(apart, simulation.truth) + gain_db


def test_t2_survives_to_the_dicom():
    simulation = simulate_mri(phantom="brain", size=96, echoes=5, echo_spacing_ms=15, vary_lines=True)
    datasets = [pydicom.dcmread(io.BytesIO(instance.dicom)) for instance in outcome(simulation.scan)[0]]
    images = [d.pixel_array * d.RealWorldValueMappingSequence[0].RealWorldValueSlope for d in datasets]
    tissue, times = simulation.truth[-1] > 0.04, [float(d.EchoTime) for d in datasets]
    fitted, true = (
        -1 / np.polyfit(times, np.log(np.array(each)[:, tissue] + 1e-6), 1)[0]
        for each in (images, simulation.truth)
    )
    assert np.median(fitted / true) == pytest.approx(1, abs=0.03)


def test_an_inversion_whose_tissues_change_sign():
    t1_ms = 400 + 1200 * phantom() ** 2
    truth = np.stack([phantom() * (1 - 2 * np.exp(-ti / t1_ms)) for ti in (100, 400, 650, 1000, 3000)])
    lines = [np.union1d(range(i, 64, 5), range(27, 37)) for i in range(5)]
    chunks = [readouts(kspace(truth[i], noise=0.01, seed=i), lines[i], contrast=i) for i in range(5)]
    source = scan(header(contrast=5), *chunks)
    assert nrmse(stack(source), abs(truth)) < 0.85 * nrmse(stack(source, contrasts="independent"), abs(truth))


def test_a_complete_echo_goes_as_it_is_and_helps_the_next():
    first = readouts(kspace(phantom(), noise=0.003), contrast=0)
    second = readouts(
        kspace(0.6 * phantom(), noise=0.003, seed=1), undersampled(step=6, centre=6), contrast=1
    )
    source = scan(header(contrast=2), first, second)
    images = reconstruct(source)
    assert [image.method.get("transform") for image in images] == [None, "contrasts"]
    alone = reconstruct(source, contrasts="independent")[1]
    assert nrmse(images[1].pixels, 0.6 * phantom()) < 0.8 * nrmse(alone.pixels, 0.6 * phantom())


def test_a_chosen_solver_or_transform_still_takes_each_echo_alone():
    source = simulate_mri(size=32, echoes=2, acceleration=2, coils=4).scan
    for values in ({"solver": "fista"}, {"transform": "tv"}):
        np.testing.assert_array_equal(
            stack(source, **values), stack(source, contrasts="independent", **values)
        )


def test_the_prior_is_a_tight_frame_that_leaves_smooth_phase_alone():
    x = (phantom() * np.exp(1j * np.arange(3)[:, None, None] * (2 * X + Y**2))).astype("c8")
    prior = Contrasts(x.shape, cs.UndecimatedWavelet(x.shape))
    noisy = x + 0.03 * complex_noise(x.shape)
    shrunk = prior.shrink(noisy, cs.Shrinkage("wiener"), 0.06)
    assert nrmse(shrunk, x) < 0.5 * nrmse(noisy, x)
    np.testing.assert_allclose(prior.adjoint(prior.forward(noisy)), noisy, atol=1e-5)
