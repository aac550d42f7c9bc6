import numpy as np
import pytest

from recon_server import InputError
from recon_server.simulators.mri import simulate_mri


def samples(simulation):
    return np.concatenate([chunk.arrays["data"].ravel() for chunk in simulation.scan.chunks()])


def test_siemens_data_is_the_conjugate_and_says_so():
    usual, siemens = (simulate_mri(size=16, coils=2, vendor=vendor) for vendor in ("", "Siemens"))
    np.testing.assert_array_equal(samples(siemens), samples(usual).conj())
    assert "<systemVendor>Siemens<" in siemens.scan.header.text


def test_tissue_decays_with_its_t2():
    truth = simulate_mri(size=64, coils=2, echoes=3, echo_spacing_ms=20, t2_ms=50).truth
    decay = truth[:, 46, 22]  # at 0.2 of the brightest tissue, so with a T2 of 35 ms
    np.testing.assert_allclose(decay / decay[0], np.exp(-np.array([0, 20, 40]) / 35), atol=0.04)


@pytest.mark.parametrize("design", [{"echoes": 0}, {"t2_ms": 0}, {"flow_rad": float("nan")}])
def test_impossible_echoes_are_refused(design):
    with pytest.raises(InputError):
        simulate_mri(size=16, **design)
