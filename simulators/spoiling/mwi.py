"""Microwave designs and trials for the benchmark of spoiled scans; see `cases`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from recon_server.simulators.mwi import raster_mask
from recon_server.simulators.mwi_rays import LIGHT_MM_GHZ, Layers
from recon_server.simulators.mwi_scenes import flat_object, point_targets
from recon_server.simulators.simulation import Array
from recon_server.simulators.spoiling.cases import Trial, error_against
from recon_server.simulators.spoiling.mwi_records import Bench
from recon_server.simulators.spoiling.mwi_traits import ARRAY, FOLDER, TABLE, TRAITS

DESIGNS: list[dict[str, Any]] = [
    {"shape": (20, 24), "step_mm": 3.0, "band": (18, 26, 11), "depth_mm": 30, "fraction": 1, "noise": 0.02},
    {"shape": (28, 26), "step_mm": 2.5, "band": (24, 24, 1), "depth_mm": 25, "fraction": 1, "noise": 0.01},
    {"shape": (26, 30), "step_mm": 1.5, "band": (30, 40, 9), "depth_mm": 20, "fraction": 0.6, "noise": 0.03},
    {"shape": (32, 32), "step_mm": 2.0, "band": (30, 30, 1), "depth_mm": 25, "fraction": 0.5, "noise": 0.02},
    {"shape": (30, 28), "step_mm": 3.0, "band": (20, 28, 9), "depth_mm": 30, "fraction": 1, "noise": 0.01}
    | {"target": "washer"},
]
REAL_SCANS: dict[str, dict[str, Any]] = {
    "mwi/blue_foam_2d.mat": {"step_mm": 2, "frequency_ghz": 44.56, "depth_mm": [34, 65, 81]},
    "mwi/Big_22.2_26.2_nf11_56x43cm_3mm_d9cm.npy": {"step_mm": 3, "band_ghz": [22.2, 26.2], "depth_mm": 100},
}
LEAST_RIGHT = 0.5  # a quarter of these traits lose what an image needs, and can only be told


def trial(design: Mapping[str, Any], traits: Sequence[str], seed: int, folder: Path) -> Trial | None:
    chosen = [trait for name, trait in TRAITS.items() if name in traits]  # in the order of their causes
    forms, aspects = {t.form for t in chosen} - {None}, [aspect for t in chosen for aspect in t.aspects]
    lacks_sweep = design["band"][2] == 1 and any(trait.needs_sweep for trait in chosen)
    if len(forms) > 1 or len(set(aspects)) < len(aspects) or lacks_sweep:
        return None
    bench, truth = _measured(design, np.random.default_rng(seed), folder)
    for trait in chosen:
        trait.apply(bench)
    save = {ARRAY: bench.save_array, FOLDER: bench.save_folder}.get(
        str(next(iter(forms), TABLE)), bench.save_table
    )
    return Trial(save(), error_against(truth), bench.keys, float(np.prod([t.allowance for t in chosen])))


def _measured(design: Mapping[str, Any], rng: np.random.Generator, folder: Path) -> tuple[Bench, Array]:
    """The scan about its middle, so that positions have signs, and the image of its clean echoes."""
    shape, step, depth = design["shape"], design["step_mm"], design["depth_mm"]
    y_mm, x_mm = (step * (np.arange(count) - count // 2) for count in shape)
    frequencies = np.linspace(*design["band"])
    if "target" in design:
        echoes, _ = flat_object(design["target"], shape, step, frequencies, depth, Layers())
    else:
        echoes, _ = point_targets(x_mm, y_mm, frequencies, [depth])
    mask = raster_mask(shape, design["fraction"], "random", rng)
    bench = Bench(echoes, mask, x_mm, y_mm, frequencies, folder, rng, {"depth_mm": depth})
    bench.echoes = echoes + design["noise"] * np.abs(echoes).max() * bench.noise(echoes.shape)
    k_y, k_x = (2 * np.pi * np.fft.fftfreq(2 * count, step) for count in shape)
    k_z_squared = (4 * np.pi * frequencies[:, None, None] / LIGHT_MM_GHZ) ** 2 - k_y[:, None] ** 2 - k_x**2
    spectra = np.fft.fft2(echoes - echoes.mean(axis=(1, 2), keepdims=True), k_z_squared.shape[1:])
    spectra *= (k_z_squared > 0) * np.exp(1j * np.sqrt(np.abs(k_z_squared)) * depth)
    return bench, np.abs(np.fft.ifft2(spectra.mean(axis=0)))[None, : shape[0], : shape[1]]
