"""From the grid that an image was formed on to the header's recon space."""

import numpy as np

from recon_server.cs.arrays import Array
from recon_server.cs.fourier import to_image, to_kspace
from recon_server.mrd.header import Space
from recon_server.mri.reconstruction.kspace import resized

_AXES = {"x": -1, "y": -2, "z": -3}


def resampled(image: Array, fov_mm: tuple[float, ...], recon: Space) -> Array:
    """A complex (frame or z, y, x) image over `fov_mm` (x, y and perhaps z), with the recon space's pixels."""
    for index, fov in enumerate(fov_mm):
        axis, fine = -1 - index, max(round(recon.matrix[index] * (fov / recon.fov_mm[index])), 1)
        if fine != (length := image.shape[axis]):
            spectrum = resized(to_kspace(image, (axis,)), fine, axis)
            image = to_image(spectrum, (axis,)) * (fine / length) ** 0.5
    return image


def cropped(image: Array, dimensions: int, recon: Space) -> Array:
    """The last `dimensions` axes, cropped or padded to the recon matrix."""
    for index in range(dimensions):
        image = resized(image, recon.matrix[index], -1 - index)
    return image


def flipped(pixels: Array, flip: str, dimensions: int) -> Array:
    """Mirrored about pixel n // 2, which is what reversing k-space does. Only a volume has a z."""
    for name, axis in _AXES.items():
        if name in flip and -axis <= dimensions:
            pixels = np.roll(np.flip(pixels, axis), 1 - pixels.shape[axis] % 2, axis)
    return pixels
