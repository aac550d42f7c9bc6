"""Unitary FFTs with the origin at index n // 2."""

import scipy.fft

from recon_server.cs.arrays import Array


def to_kspace(x: Array, axes: tuple[int, ...] = (-2, -1)) -> Array:
    spectrum = scipy.fft.fftn(scipy.fft.ifftshift(x, axes), axes=axes, norm="ortho", overwrite_x=True)
    centred: Array = scipy.fft.fftshift(spectrum, axes)
    return centred


def to_image(k: Array, axes: tuple[int, ...] = (-2, -1)) -> Array:
    image = scipy.fft.ifftn(scipy.fft.ifftshift(k, axes), axes=axes, norm="ortho", overwrite_x=True)
    centred: Array = scipy.fft.fftshift(image, axes)
    return centred
