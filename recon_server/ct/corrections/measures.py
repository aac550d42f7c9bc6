"""Robust statistics and filters of a sinogram (view, column), which the steps share."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from recon_server.cs.arrays import Array

_MOST_VIEWS = 128  # enough for a column's statistics
MAD = 1.4826  # a normal distribution's deviation over its median absolute deviation


def smoothed(sinogram: Array, width: int) -> Array:
    """The mean over an odd number of columns."""
    sums = np.cumsum(np.pad(sinogram, ((0, 0), (width // 2 + 1, width // 2)), "symmetric"), axis=1)
    means: Array = (sums[:, width:] - sums[:, :-width]) / width
    return means


def filled(sinogram: Array, bad: Array) -> Array:
    """With the `bad` samples interpolated along their view."""
    result, columns = sinogram.copy(), np.arange(sinogram.shape[1])
    for view in np.flatnonzero(bad.any(axis=1)):
        good = ~bad[view]
        result[view] = np.interp(columns, columns[good], sinogram[view, good]) if good.any() else 0
    return result


def noise_level(sinogram: Array) -> float:
    """The deviation of one sample, from third differences along the views."""
    differences = np.diff(some_views(sinogram), 3, axis=1)
    return MAD * float(np.median(np.abs(differences))) / 20**0.5 if differences.size else 0.0


def some_views(sinogram: Array) -> Array:
    return sinogram[:: -(-len(sinogram) // _MOST_VIEWS)]


def running_median(values: Array, width: int, mean_of_middle: bool = False) -> Array:
    half = width // 2
    padded = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(half, half)], "reflect")
    ordered = np.sort(sliding_window_view(padded, width, axis=-1))
    middle: Array = ordered[..., 2:-2].mean(axis=-1) if mean_of_middle else ordered[..., half]
    return middle
