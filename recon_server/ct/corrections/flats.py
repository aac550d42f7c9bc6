"""From what a detector recorded to line integrals: −log((counts − dark) / (flat − dark))."""

from dataclasses import replace

import numpy as np

from recon_server.core.findings import Findings
from recon_server.cs.arrays import Array
from recon_server.ct.corrections.measures import filled, noise_level
from recon_server.ct.corrections.sinogram import Recipe, Sinogram

_LEAST_USABLE = 0.25


def normalise(sinogram: Sinogram, recipe: Recipe, findings: Findings) -> Sinogram:
    values = sinogram.values
    if recipe.signal == "transmission":
        values = line_integrals(values, 1.0, 0.0)
    elif recipe.signal == "counts":
        dark = 0.0 if sinogram.dark is None else sinogram.dark
        flat = dark + open_beam(values - dark) if sinogram.flat is None else sinogram.flat
        values = line_integrals(values, flat, dark)
    usable = np.isfinite(values)
    if usable.mean() < _LEAST_USABLE:
        findings.warn(
            "a row has next to no signal above the darks, so its slice is blank; check the flats and darks"
        )
        return replace(sinogram, values=np.zeros(values.shape))
    return replace(sinogram, values=filled(values, ~usable))


def open_beam(raw: Array) -> float:
    """The intensity in air, for a scan without flats: the middle of the brightest cluster of values."""
    values = raw[np.isfinite(raw)]
    if not values.size:
        return 0.0
    level = float(np.percentile(values, 99))
    spread = 4 * noise_level(np.where(np.isfinite(raw), raw, level))
    for _ in range(3):
        level = float(np.median(values[values >= level - spread]))
    return level


def line_integrals(raw: Array, flat: Array | float, dark: Array | float) -> Array:
    """−log of the transmission; NaN where a pixel gave nothing to take the logarithm of."""
    gain = np.broadcast_to(flat - dark, raw.shape[1:])
    lit = gain[gain > 0]
    alive = gain > 0.01 * (np.median(lit) if lit.size else np.inf)
    signal = raw - dark
    with np.errstate(all="ignore"):
        integrals = np.where(alive & (signal > 0), -np.log(signal / gain), np.nan)
    # A run of dark pixels in a column that otherwise works is an opaque object, not a defect.
    starved = alive & (signal <= 0) & (signal > 0).any(axis=0)
    starved &= np.roll(starved, 1, 1) | np.roll(starved, -1, 1)
    if starved.any():
        integrals[starved] = np.max(integrals[np.isfinite(integrals)], initial=0)
    return integrals
