"""Orthogonal bases over the last two axes (or the only one). Coefficients have the image's shape."""

import numpy as np
import scipy

from recon_server.cs.arrays import Array, reals
from recon_server.cs.kernels.filter_rows import filter_rows
from recon_server.cs.transforms.base import Transform

_ROOT_HALF = 0.5**0.5


class Wavelet(Transform):
    """Periodic wavelets in Mallat's layout. The coarse image, in the first corner, is not penalised.

    Where a length is odd its last sample joins the coarse band as it is, which keeps any size orthogonal.
    """

    orthogonal = True

    def __init__(self, shape: tuple[int, ...], wavelet: str = "sym4", levels: int = 4) -> None:
        self._plane = rows, columns = (1, *shape)[-2:]
        self._levels = []
        for _ in range(levels):
            self._levels.append((_FilterBank(rows, wavelet), _FilterBank(columns, wavelet)))
            rows, columns = (rows + 1) // 2, (columns + 1) // 2
        weights = np.ones(self._plane, np.float32)
        weights[:rows, :columns] = 0
        self.weights = weights.reshape(shape[-2:])

    def forward(self, x: Array) -> Array:
        return self._apply(x, inverse=False)

    def adjoint(self, z: Array) -> Array:
        return self._apply(z, inverse=True)

    def _apply(self, given: Array, inverse: bool) -> Array:
        planes = np.array(given, np.result_type(given, np.float32), order="C").reshape(-1, *self._plane)
        for down, across in self._levels[:: -1 if inverse else 1]:
            block = planes[:, : down.length, : across.length]
            block[...] = down(across(block.swapaxes(1, 2), inverse).swapaxes(1, 2), inverse)
        return planes.reshape(given.shape)


class _FilterBank:
    """One level along one axis, as an orthogonal matrix and its transpose: each row's columns and values."""

    def __init__(self, length: int, wavelet: str) -> None:
        low, high = _filters(wavelet)
        self.length, (pairs, odd), width = length, divmod(length, 2), len(low)
        windows = (2 * np.arange(pairs)[:, None] + np.arange(width) + 1 - width // 2) % max(2 * pairs, 1)
        sources = np.vstack([windows, np.full((odd, width), length - 1), windows])
        taps = np.vstack([np.tile(low, (pairs, 1)), np.eye(odd, width), np.tile(high, (pairs, 1))])
        by_source = np.argsort(sources, axis=None, kind="stable").reshape(length, width)
        self._matrices = (sources, taps), (by_source // width, taps.ravel()[by_source])

    def __call__(self, planes: Array, inverse: bool) -> Array:
        """Along the middle one of three axes."""
        planes, real = np.ascontiguousarray(planes), planes.real.dtype
        (sources, taps), out = self._matrices[inverse], np.empty_like(planes)
        numbers, results = (reals(array).reshape(*planes.shape[:2], -1) for array in (planes, out))
        filter_rows(numbers, sources, taps.astype(real), results)
        return out


def _filters(wavelet: str) -> tuple[list[float], list[float]]:
    if wavelet == "haar":
        return [_ROOT_HALF, _ROOT_HALF], [_ROOT_HALF, -_ROOT_HALF]
    import pywt

    family = pywt.Wavelet(wavelet)
    return family.rec_lo, family.rec_hi


class Dct(Transform):
    """The type-II cosine transform."""

    orthogonal = True

    def forward(self, x: Array) -> Array:
        z: Array = scipy.fft.dctn(x, axes=(-2, -1)[-x.ndim :], norm="ortho")
        return z

    def adjoint(self, z: Array) -> Array:
        x: Array = scipy.fft.idctn(z, axes=(-2, -1)[-z.ndim :], norm="ortho")
        return x
