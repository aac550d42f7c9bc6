"""Whether two readouts of one line measured the same thing."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from recon_server.cs.arrays import Array
from recon_server.mri.assembly.readouts import Readout, Readouts
from recon_server.mri.reconstruction.kspace import aligned

# The difference of two noisy copies may hold this many times the energy that the noise predicts.
# One coil's 32 samples pass that less than once in a billion.
_NOISE_MARGIN = 3.0
# And this share of their amplitude: where the signal is 1,000 times the noise, no scanner repeats itself
# within the noise, and averaging such copies errs by half as much at most.
_DRIFT = 0.05
_READOUTS_FOR_NOISE = 64


@dataclass(frozen=True)
class Agreement:
    """`noise_power` is that of one sample, summed over the coils."""

    columns: int
    noise_power: float

    @classmethod
    def among(cls, readouts: Readouts, columns: int) -> Self:
        """The ends of the quieter readouts bound the noise from above."""
        powers = []
        for index in range(0, len(readouts), len(readouts) // _READOUTS_FOR_NOISE + 1):
            data = readouts[index].data
            end = data.shape[1] // 8 + 1
            ends = np.hstack([data[:, :end], data[:, -end:]]).astype(complex)
            powers.append(_energy(ends) / (2 * end))
        return cls(columns, float(np.quantile([power for power in powers if power > 0] or [0], 0.25)))

    def paired(self, first: Readout, second: Readout) -> tuple[Array, Array]:
        """Their samples (coil, kx) where both have some."""
        pair = list(aligned(Readouts([first, second]), self.columns))
        start = max(span.start for _, span in pair)
        count = max(min(span.stop for _, span in pair) - start, 0)
        a, b = (data[:, start - span.start :][:, :count].astype(complex) for data, span in pair)
        return a, b

    def holds(self, a: Array, b: Array) -> bool:
        allowed = _NOISE_MARGIN * 2 * self.noise_power * a.shape[1] + _DRIFT**2 * max(_energy(a), _energy(b))
        return not _energy(a - b) > allowed  # a NaN is reported elsewhere, with its place

    def could_tell(self, a: Array, b: Array) -> bool:
        """Whether there is enough signal for a disagreement to show."""
        return bool(max(_energy(a), _energy(b)) > 10 * _NOISE_MARGIN * self.noise_power * a.shape[1])


def _energy(data: Array) -> float:
    return float(np.vdot(data, data).real)
