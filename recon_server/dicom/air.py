"""Tells an image of air from one of an object, since air must not set a series' scale."""

import numpy as np

from recon_server.cs.arrays import Array

_BLOCK = 4  # pixels a side: averaging leaves a quarter of white noise, and all of an object
_NOISE_LAG = 2  # neighbours share their noise in an interpolated or filtered image
_SAMPLED_ROWS = 64
# The range of the blocks over the median difference of pixels. On simulated slices of 64² to 256² with 1 to
# 16 coils, noise gave 1.4 to 3, also after a sparse solver, and an object at an SNR of 8 gave 11 or more.
_LEAST_CONTRAST = 6.0


def shows_only_noise(pixels: Array) -> bool:
    """Whether no patch of (row, column) pixels stands out from the others by more than their noise allows."""
    rows, columns = (size // _BLOCK for size in pixels.shape)
    if min(rows, columns) < _BLOCK or not pixels.any():
        return not pixels.any()
    blocks = pixels[: rows * _BLOCK, : columns * _BLOCK].reshape(rows, _BLOCK, columns, _BLOCK)
    contrast = float(np.ptp(blocks.mean(axis=(1, 3))))
    some_rows = pixels[:: max(len(pixels) // _SAMPLED_ROWS, 1)]
    left, right = some_rows[:, :-_NOISE_LAG], some_rows[:, _NOISE_LAG:]
    differences = np.abs(right - left)[(left != 0) & (right != 0)]  # a mask's zeros have no noise
    return bool(differences.size) and contrast < _LEAST_CONTRAST * float(np.median(differences))
