"""Makes the coils' noise independent and equal, and finds its level where no noise scan gives it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from recon_server.cs.arrays import Array
from recon_server.mrd.noise import NoiseStatistics

DEFAULT_RELATIVE_BANDWIDTH = 0.793


@dataclass(frozen=True)
class Whitening:
    """`matrix` makes the coils' noise independent and equal, at `sigma`, and keeps the data's scale."""

    matrix: Array
    sigma: float

    @classmethod
    def of(cls, noise: NoiseStatistics, dwell_us: float, relative_bandwidth: float) -> Self | None:
        """None for a noise scan that holds only zeros."""
        covariance = noise.at_dwell(dwell_us) / relative_bandwidth
        variances = covariance.diagonal().real
        if not variances.any():
            return None
        # Few samples overstate the correlations, so lean on the diagonal in proportion.
        doubt = len(covariance) / (len(covariance) + noise.samples)
        values, vectors = np.linalg.eigh((1 - doubt) * covariance + doubt * np.diag(variances))
        live = values > 1e-4 * np.median(variances[variances > 0])  # a dead channel must not be amplified
        variance = float(1 / np.mean(1 / values[live]))
        gains = np.sqrt(variance / np.where(live, values, np.inf))
        return cls((vectors * gains) @ vectors.conj().T, variance**0.5)


def estimate_sigma(outer_samples: Array) -> float:
    """The noise of one sample, from (coil, sample) data at the edge of k-space.

    What signal remains there lies in the strongest coil combinations, so the weaker half is used.
    """
    if not outer_samples.size:
        return 0.0
    precise = outer_samples.astype(complex)
    variances = np.linalg.eigvalsh(precise @ precise.conj().T / precise.shape[1])
    live = variances[variances > 1e-9 * variances[-1]]
    return float(np.sqrt(live[: (len(live) + 1) // 2].mean())) if len(live) else 0.0
