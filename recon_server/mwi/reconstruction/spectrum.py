"""The 2-D DCT of rasters, and smooth estimates of their power in it."""

import numpy as np
import scipy.fft

from recon_server.cs.arrays import Array


def dct(rasters: Array) -> Array:
    coefficients: Array = scipy.fft.dctn(rasters, axes=(-2, -1), norm="ortho")
    return coefficients


def idct(coefficients: Array) -> Array:
    rasters: Array = scipy.fft.idctn(coefficients, axes=(-2, -1), norm="ortho")
    return rasters


class Smoother:
    """Averages DCT powers over a width that grows with each index.

    So it stays sharp beside the axes, where line offsets and straight edges put their energy.
    """

    def __init__(self, shape: tuple[int, int], width: float = 0.3, offsets: tuple[int, int] = (1, 1)) -> None:
        """The width at index i is `width` times (i + the axis's offset)."""
        self._rows, self._columns = (
            self._matrix(np.log(np.arange(size, dtype=np.float32) + offset) / width)
            for size, offset in zip(shape, offsets, strict=True)
        )

    def __call__(self, power: Array) -> Array:
        smooth: Array = self._rows @ power @ self._columns.T
        return smooth

    @staticmethod
    def _matrix(place: Array) -> Array:
        distance = np.abs(place[:, None] - place)
        weights = np.exp(-0.5 * np.minimum(distance, 6) ** 2) * (distance < 6)  # no denormal numbers
        normalised: Array = weights / weights.sum(axis=1, keepdims=True)
        return normalised
