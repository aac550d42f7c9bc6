"""Bands: runs of columns whose gain has changed together, as under a speck on the scintillator."""

from dataclasses import replace

import numpy as np

from recon_server.core.findings import Findings
from recon_server.cs.arrays import Array
from recon_server.ct.corrections.measures import MAD, column_medians, running_median, some_views
from recon_server.ct.corrections.sinogram import Recipe, Sinogram

_WIDEST = 16  # columns
_NARROWEST = 3  # a narrower one is bridged as a dead column
_SHARP = 3.5  # an edge is this many times the steps beside it; a round object's edge, under 3
_SIGNIFICANT = 6.0  # deviations of the views' median step
_EVEN = 0.25  # of its height: how much the slope may vary round a band
_ALIKE = 0.35  # how far the two edges of a band may differ


def level(sinogram: Sinogram, recipe: Recipe, findings: Findings) -> Sinogram:
    if recipe.rings == "none" or not (offsets := bands(sinogram.values)).any():
        return sinogram
    findings.assume(
        "bands of columns have changed their gain", "every view has the same sharp steps", "rings"
    )
    return replace(sinogram, values=sinogram.values - offsets)


def bands(integrals: Array) -> Array:
    """Each column's offset, from pairs of sharp, equal and opposite steps that all views share."""
    views, offsets = some_views(integrals, 64), np.zeros(integrals.shape[1])
    if len(views) < 8 or len(offsets) < 2 * _WIDEST:
        return offsets
    steps = np.diff(views, axis=1)
    slopes = column_medians(steps)
    steps -= running_median(steps, 5)  # the object's slope
    shared = column_medians(steps)
    chance = 1.25 * MAD * column_medians(np.abs(steps - shared)) / len(views) ** 0.5
    size = np.abs(shared)
    beside = np.maximum(np.roll(size, 1), np.roll(size, -1))
    floor = np.maximum(_SIGNIFICANT * np.maximum(chance, MAD * np.median(size)), 1e-3 * np.abs(views).max())
    edges = np.flatnonzero((size > _SHARP * beside) & (size > floor)).tolist()
    while len(edges) > 1:
        first, last = edges.pop(0), edges[0]
        are_alike = abs(shared[first] + shared[last]) < _ALIKE * size[first]
        if _NARROWEST <= last - first <= _WIDEST and are_alike and _is_even(slopes, first, last, size[first]):
            offsets[first + 1 : last + 1] = (shared[first] - shared[last]) / 2
            edges.pop(0)
    return offsets


def _is_even(slopes: Array, first: int, last: int, height: float) -> bool:
    """Whether the profile runs through a band as beside it. A centred wall's shadow curves and trails."""
    places = np.setdiff1d(np.arange(max(first - 2, 0), min(last + 3, len(slopes))), [first, last])
    trend = np.polyval(np.polyfit(places - first, slopes[places], 1), places - first)
    return bool(np.ptp(slopes[places] - trend) < _EVEN * height)
