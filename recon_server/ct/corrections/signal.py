"""Whether a row holds counts, or −log is already taken."""

import numpy as np

from recon_server.cs.arrays import Array
from recon_server.ct.corrections.lost_samples import as_floats
from recon_server.ct.corrections.sinogram import Sinogram


def signal_of(row: Sinogram) -> str:
    is_counted = row.flat is not None or row.dark is not None or looks_like_intensity(as_floats(row.values))
    return "counts" if is_counted else "attenuation"


def looks_like_intensity(raw: Array) -> bool:
    """Air is the brightest part of an intensity, and the darkest of line integrals."""
    finite = np.where(np.isfinite(raw), raw, 0)
    profile = np.median(finite, axis=0) + finite.mean(axis=0)
    ends = np.median(profile[:5]) + np.median(profile[-5:])
    return bool(ends / 2 > profile.mean() > 0)
