"""How late the echoes come back: what a sweep shows before any focusing."""

from dataclasses import replace

import numpy as np
import scipy.fft

from recon_server.cs.arrays import Array, energy
from recon_server.mwi.reconstruction.aperture import Aperture, rotation

_SAMPLES_A_CELL = 4
_MOST_RANGES = 8192
MOST_POSITIONS = 2048  # enough for a profile that scatters by 2 %
_BANDS = 6


def taper(count: int) -> Array:
    """Hann's window over the frequencies, whose sidelobes in range start 31 dB down."""
    return np.hanning(count + 2)[1:-1].astype(np.float32)


def ranges_mm(aperture: Aperture) -> Array:
    """Distances in air, over all that the sweep can tell apart."""
    count = _SAMPLES_A_CELL * round(aperture.unambiguous_mm / aperture.range_cell_mm)
    count = max(min(count, _MOST_RANGES), len(aperture.frequencies_ghz))
    return np.linspace(0, aperture.unambiguous_mm, count, endpoint=False)


def compressed(sweeps: Array, aperture: Aperture, ranges: Array) -> Array:
    """Sweeps (frequency, position) as echoes (range, position)."""
    frequencies = aperture.frequencies_ghz
    steps = np.diff(frequencies)
    if np.ptp(steps) < 0.01 * steps.mean() and len(frequencies) * len(ranges) > 1 << 16:
        echoes: Array = scipy.fft.ifft(sweeps, len(ranges), axis=0, norm="forward")  # up to a phase a range
    else:
        echoes = rotation(np.outer(ranges, aperture.wavenumbers.ravel())) @ sweeps
    return echoes


def range_profile(field: Array, aperture: Aperture) -> tuple[Array, Array]:
    """Ranges in air, and the echoes' power at each, summed over the raster (frequency, y, x)."""
    sweeps = field.reshape(len(field), -1)
    sweeps = sweeps[:, :: sweeps.shape[1] // MOST_POSITIONS | 1] * taper(len(field))[:, None]
    ranges = ranges_mm(aperture)
    return ranges, energy(compressed(sweeps, aperture, ranges)).sum(axis=1, dtype=float)


def strongest_range_mm(field: Array, aperture: Aperture) -> float:
    ranges, power = range_profile(field, aperture)
    return float(ranges[power.argmax()])


def in_few_bands(field: Array, aperture: Aperture) -> tuple[Array, Aperture]:
    """The sweep as a few frequencies, each the mean of its neighbours, in phase at the strongest echo.

    That keeps the echoes from near that range, and all their signal, at a fraction of the cost.
    """
    if len(field) <= _BANDS:
        return field, aperture
    in_phase = rotation(aperture.wavenumbers.ravel() * strongest_range_mm(field, aperture))
    groups = np.array_split(np.arange(len(field)), _BANDS)
    bands = np.stack([np.tensordot(in_phase[group], field[group], 1) / len(group) for group in groups])
    centres = np.array([aperture.frequencies_ghz[group].mean() for group in groups])
    return bands, replace(aperture, frequencies_ghz=centres)
