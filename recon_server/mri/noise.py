"""Noise statistics: from noise readouts, from an earlier scan's record, or from the data itself."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from recon_server.core.records import Record
from recon_server.cs.arrays import Array

DEFAULT_RELATIVE_BANDWIDTH = 0.793


def record_key(measurement_id: str) -> str:
    return f"noise/{measurement_id}"


@dataclass(frozen=True)
class NoiseStatistics:
    """`covariance` is (coil, coil), of `samples` samples taken `dwell_us` apart."""

    covariance: Array
    samples: int
    dwell_us: float
    coil_names: tuple[str, ...] = ()

    @classmethod
    def of_readout(cls, data: Array, dwell_us: float, coil_names: list[str]) -> Self:
        precise = data.astype(complex)
        return cls(precise @ precise.conj().T / data.shape[1], data.shape[1], dwell_us, tuple(coil_names))

    def merged(self, other: Self) -> Self:
        samples = self.samples + other.samples
        total = self.covariance * self.samples + other.at_dwell(self.dwell_us) * other.samples
        return type(self)(total / samples, samples, self.dwell_us, self.coil_names)

    def at_dwell(self, dwell_us: float) -> Array:
        known = 0 < dwell_us < np.inf and 0 < self.dwell_us < np.inf
        return self.covariance * (self.dwell_us / dwell_us if known else 1.0)

    def in_order(self, coil_names: list[str]) -> Self | None:
        """With the coils ordered as named, or None if these are other coils."""
        names = self.coil_names
        if not coil_names or len(set(names)) != len(self.covariance):
            return self
        if not set(coil_names) <= set(names):
            return None
        order = [names.index(name) for name in coil_names]
        return type(self)(self.covariance[np.ix_(order, order)], self.samples, self.dwell_us, (*coil_names,))

    def to_record(self) -> Record:
        return {name: np.asarray(value) for name, value in vars(self).items()}

    @classmethod
    def from_record(cls, record: Record) -> Self:
        names = tuple(map(str, record["coil_names"]))
        return cls(record["covariance"], int(record["samples"]), float(record["dwell_us"]), names)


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
