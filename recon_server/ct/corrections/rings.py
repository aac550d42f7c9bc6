"""Stripes in the sinogram, which would draw rings."""

from dataclasses import replace

import numpy as np

from recon_server.core.findings import Findings
from recon_server.cs.arrays import Array
from recon_server.ct.corrections.measures import MAD, running_median, some_views
from recon_server.ct.corrections.sinogram import Recipe, Sinogram


def suppress(sinogram: Sinogram, recipe: Recipe, findings: Findings) -> Sinogram:
    if recipe.rings == "none":
        return sinogram
    if recipe.rings == "strong":
        if (cleaned := without_strong_stripes(sinogram.values)) is not None:
            return replace(sinogram, values=cleaned)
        findings.warn("rings=strong needs noisy data of at least 64 views and columns, so auto was used")
    return replace(sinogram, values=sinogram.values - stripes(sinogram.values))


def stripes(sinogram: Array) -> Array:
    """Each column's offset, which would draw a ring, from the steps between columns that all views share.

    It is scaled down by as much as noise explains, so a scan without rings is left alone.
    """
    from scipy.fft import dct, idct

    views, columns = some_views(sinogram), sinogram.shape[1]
    if len(views) < 8 or columns < 16:
        return np.zeros(columns)
    steps = np.diff(views, axis=1)
    steps -= running_median(steps, 9, mean_of_middle=True)
    shared = np.median(steps, axis=0)
    chance = (1.25 * MAD * np.median(np.abs(steps - shared), axis=0)) ** 2 / len(views)
    spread = MAD * float(np.median(np.abs(shared)))
    real = max(spread**2 - 1.5 * float(np.median(chance)), 0)
    if real == 0:
        return np.zeros(columns)
    # Far larger steps are edges of the object.
    shared = np.where(np.abs(shared) < 5 * spread, shared, 0) * real / (real + chance)
    # Integrate, with a leak that keeps errors from adding up to broad rings.
    curvature = 2 - 2 * np.cos(np.pi * np.arange(columns) / columns)
    offsets: Array = idct(dct(-np.diff(shared, prepend=0, append=0)) / (curvature + 0.05))
    return offsets


def without_strong_stripes(sinogram: Array) -> Array | None:
    """Also partial, wide and fluctuating stripes (Vo, Atwood and Drakopoulos 2018).

    None if the filter cannot work: it needs many views, and noise to compare the columns by.
    """
    if min(sinogram.shape) < 64:
        return None
    from algotom.prep.removal import remove_all_stripe

    columns = sinogram.shape[1]
    wide, narrow = (max(columns // share, 3) | 1 for share in (30, 100))
    try:
        with np.errstate(all="ignore"):
            cleaned = np.asarray(remove_all_stripe(sinogram.astype(np.float32), 3.0, wide, narrow), float)
    except ValueError:
        return None
    return cleaned if np.isfinite(cleaned).all() else None
