"""Spoiled rasters are marked SUSPECT for their own cause, and clean ones are not."""

import re
from dataclasses import replace

import numpy as np
import pytest

from recon_server.simulators.mwi_rays import Layers, echo
from support.rasters import simulated
from support.sessions import outcome

WIDE, SINGLE = simulated(), simulated(frequencies_ghz=[24])
RNG = np.random.default_rng(0)


def times(raster, factors):
    return replace(raster, echoes=raster.echoes * np.reshape(factors, (-1, 1, 1)))


@pytest.mark.parametrize(
    ("raster", "keys", "cause"),
    [
        (times(SINGLE, 0), {}, "empty"),
        (replace(SINGLE, step_mm=0.3), {}, "varies too fast"),
        (replace(SINGLE, echoes=RNG.standard_normal((1, 20, 24, 2)) @ [1, 1j]), {}, "like noise"),
        (replace(SINGLE, echoes=SINGLE.echoes.conj()), {}, "other phase_sign"),
        (replace(SINGLE, echoes=np.abs(SINGLE.echoes) + 0j), {}, "no phase"),
        (SINGLE, {"depth_mm": 70}, "but is at (29|30|31) mm"),
        (SINGLE, {"solver": "fista", "weight": 1e3}, "far from the measured"),
        (times(WIDE, np.exp(7j * RNG.random(11))), {}, "a phase of its own"),
        (times(WIDE, np.exp(0.2j * np.arange(11) ** 2)), {"delay_ns": 0}, "a phase of its own"),
        (simulated(delay_ns=0.45), {"delay_ns": 0}, "cancel at every depth.*about 10. mm"),
    ],
)
def test_the_cause_is_named(raster, keys, cause):
    (instance,), summary = outcome(raster.scan(), **{"depth_mm": 30, **keys})
    assert instance.image.suspect
    assert any(re.search(cause, text) for text in summary.warnings), summary.warnings


@pytest.mark.parametrize("raster", [WIDE, SINGLE])
def test_a_weak_target_beside_strong_ones_is_no_fault(raster):
    y, x = (np.indices((20, 24)) - np.reshape([9, 12], (2, 1, 1))) * 3.0
    weak = echo(x**2 + y**2, 55, raster.frequencies_ghz, Layers(), 0.6)
    assert not outcome(replace(raster, echoes=raster.echoes + weak).scan(), depth_mm=55)[1].warnings


@pytest.mark.parametrize("frequencies", [[24], np.linspace(18, 26, 11)])
def test_targets_under_much_noise_are_no_fault(frequencies):
    raster = simulated(frequencies_ghz=frequencies, noise=0.7, rows=32, columns=32)
    assert not outcome(raster.scan(), depth_mm=30)[1].warnings


FAR = {"target": "cross", "depths_mm": [120], "frequencies_ghz": np.linspace(18, 26, 21), "rows": 28}


@pytest.mark.parametrize("delay_ns", [0.15, -0.15])
def test_a_delay_that_a_far_target_cannot_prove_is_told(delay_ns):
    scan = simulated(**FAR, delay_ns=delay_ns).scan()
    (warning,) = outcome(scan, depth_mm=120)[1].warnings
    agreed_mm = re.search(r"partly cancel at 120 mm, and agree at (\d+) mm.*delay_ns", warning)[1]
    assert float(agreed_mm) == pytest.approx(120 + 150 * delay_ns, abs=2)
    assert not outcome(scan, depth_mm=120, delay_ns=0)[1].warnings


@pytest.mark.parametrize("depth_mm", [120, 150])
def test_two_far_targets_are_not_taken_for_a_delay(depth_mm):
    raster = simulated(**FAR)
    y, x = (np.indices(raster.echoes.shape[1:]) - 12) * 3.0
    weak = echo(x**2 + y**2, 150, raster.frequencies_ghz, Layers())
    echoes = raster.echoes + 0.3 * weak * np.abs(raster.echoes).max() / np.abs(weak).max()
    assert not outcome(replace(raster, echoes=echoes).scan(), depth_mm=depth_mm)[1].warnings
