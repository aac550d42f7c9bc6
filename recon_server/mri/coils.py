"""Coil compression and combination."""

import numpy as np

from recon_server.cs.arrays import Array, energy

_ALWAYS_KEPT, _MOST_KEPT = 8, 16
_LOST_ENERGY = 1e-3


def mix(matrix: Array, data: Array) -> Array:
    """Apply (virtual coil, coil) to (coil, ...)."""
    mixed: Array = matrix.astype(np.complex64) @ data.reshape(len(data), -1)
    return mixed.reshape(len(matrix), *data.shape[1:])


def compression_matrix(samples: Array, sigma: float, count: int | None) -> Array:
    """The principal components of (coil, ...) data: `count`, or those with all but 0.1 % of the signal."""
    flat = samples.reshape(len(samples), -1)
    values, vectors = np.linalg.eigh((flat @ flat.conj().T).astype(complex) / flat.shape[1])
    if count is None:
        signal = np.maximum(values - sigma**2, 0)
        needed = np.count_nonzero(np.cumsum(signal) > _LOST_ENERGY * signal.sum())
        count = int(np.clip(needed, _ALWAYS_KEPT, _MOST_KEPT))
    matrix: Array = vectors[:, ::-1][:, :count].conj().T
    return matrix


def root_sum_of_squares(coil_images: Array) -> Array:
    combined: Array = np.sqrt(energy(coil_images).sum(axis=0))
    return combined
