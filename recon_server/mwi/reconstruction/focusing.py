"""Monostatic angular-spectrum focusing (Sheen, McMakin and Hall 2001; thesis Eq. 3.7 to 3.9).

An echo exp(-j2kR) is focused at depth z by exp(+j k_z z), with k_z = √(4k² - k_x² - k_y²).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.fft

from recon_server.cs.arrays import Array

LIGHT_MM_GHZ = 299.792458


@dataclass(frozen=True)
class Aperture:
    """`spacing_mm` is between rows, then between columns."""

    shape: tuple[int, int]
    spacing_mm: tuple[float, float]
    frequencies_ghz: Array

    def at(self, frequencies: slice) -> Self:
        return type(self)(self.shape, self.spacing_mm, self.frequencies_ghz[frequencies])

    def padded(self, margin: int) -> tuple[int, int]:
        rows, columns = (scipy.fft.next_fast_len(size + margin) for size in self.shape)
        return rows, columns

    @property
    def wavenumbers(self) -> Array:
        """2k, in radians a millimetre, as (frequency, 1, 1)."""
        return 4 * np.pi / LIGHT_MM_GHZ * self.frequencies_ghz[:, None, None]

    def obliquity(self, shape: tuple[int, int] | None = None) -> Array:
        """k_z / 2k as (frequency, y, x), on an FFT of `shape` or else on the DCT; 0 for evanescent waves."""
        k_y, k_x = (
            np.pi * np.arange(size) / size / step
            if shape is None
            else 2 * np.pi * scipy.fft.fftfreq(size, step)
            for size, step in zip(shape or self.shape, self.spacing_mm, strict=True)
        )
        cosine: Array = np.sqrt(np.maximum(1 - (k_y[:, None] ** 2 + k_x**2) / self.wavenumbers**2, 0))
        return cosine


def rotation(radians: Array) -> Array:
    """exp(j radians) in single precision, several times faster than `np.exp`."""
    wrapped = (radians - 2 * np.pi * np.rint(radians / (2 * np.pi))).astype(np.float32)
    result = np.empty(wrapped.shape, np.complex64)
    result.real, result.imag = np.cos(wrapped), np.sin(wrapped)
    return result


def focus(field: Array, aperture: Aperture, depths_mm: Sequence[float]) -> Array:
    """The reflectivity (depth, y, x) of a full raster (frequency, y, x), summed coherently over frequency."""
    rows, columns = aperture.shape
    # Without padding, what lies at one edge would be focused at the other.
    shape = scipy.fft.next_fast_len(2 * rows), scipy.fft.next_fast_len(2 * columns)
    images = np.zeros((len(depths_mm), rows, columns), np.complex64)
    for index in range(len(field)):
        one = slice(index, index + 1)
        for image, part in zip(images, planes(field[one], aperture.at(one), depths_mm, shape), strict=True):
            image += part / len(field)
    return images


def planes(
    field: Array, aperture: Aperture, depths_mm: Sequence[float], shape: tuple[int, int]
) -> Iterator[Array]:
    """The image at each depth in turn, by FFTs of `shape`."""
    obliquity = aperture.obliquity(shape)
    spectrum = scipy.fft.fft2(field, shape) * (obliquity > 0)
    k_z = obliquity * aperture.wavenumbers
    for depth in depths_mm:
        image = scipy.fft.ifft2((spectrum * rotation(k_z * depth)).sum(axis=0), overwrite_x=True)
        yield image[: aperture.shape[0], : aperture.shape[1]]
