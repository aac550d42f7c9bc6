"""Monostatic angular-spectrum focusing (Sheen, McMakin and Hall 2001; thesis Eq. 3.7 to 3.9).

The image at depth z is the mean over frequencies of F⁻¹{F{s} exp(+j φ(z))}, where F is the 2-D Fourier
transform over the raster and φ is each plane wave's phase at that depth (`aperture.py`).
"""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.fft

from recon_server.cs.arrays import Array
from recon_server.mwi.reconstruction import stolt
from recon_server.mwi.reconstruction.aperture import Aperture


def focus(
    field: Array, aperture: Aperture, depths_mm: Sequence[float], shape: tuple[int, int] | None = None
) -> Array:
    """The reflectivity (depth, y, x) of a full raster (frequency, y, x), by FFTs of `shape`."""
    shape = shape or aperture.padded()
    if stolt.is_faster(aperture, depths_mm):
        return stolt.focus(field, aperture, depths_mm, shape)
    return plane_by_plane(field, aperture, depths_mm, shape)


def plane_by_plane(
    field: Array, aperture: Aperture, depths_mm: Sequence[float], shape: tuple[int, int]
) -> Array:
    """The formula as it stands, a frequency at a time to save memory."""
    spectra = np.zeros((len(depths_mm), *shape), np.complex64)
    for index, raster in enumerate(field):
        waves, spectrum = aperture.at(slice(index, index + 1)).waves(shape), scipy.fft.fft2(raster, shape)
        for total, depth in zip(spectra, depths_mm, strict=True):
            total += spectrum * waves.lens(depth)[0]
    rows, columns = aperture.shape
    images: Array = scipy.fft.ifft2(spectra, overwrite_x=True)[:, :rows, :columns] / np.float32(len(field))
    return images


def each_frequency(
    field: Array, aperture: Aperture, depths_mm: Sequence[float], shape: tuple[int, int]
) -> Iterator[Array]:
    """For each depth in turn, the images (frequency, y, x) before their mean is taken."""
    waves, spectra = aperture.waves(shape), scipy.fft.fft2(field, shape)
    for depth in depths_mm:
        yield scipy.fft.ifft2(spectra * waves.lens(depth), overwrite_x=True)[
            :, : aperture.shape[0], : aperture.shape[1]
        ]
