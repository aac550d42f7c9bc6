"""Orthogonal bases over the last two axes (or the only one). Coefficients have the image's shape."""

import numpy as np
import scipy

from recon_server.cs.arrays import Array
from recon_server.cs.transforms.base import Transform

_ROOT_HALF = 0.5**0.5


class Wavelet(Transform):
    """Periodic wavelets in Mallat's layout. The coarse image, in the first corner, is not penalised.

    Where a length is odd its last sample joins the coarse band as it is, which keeps any size orthogonal.
    """

    orthogonal = True

    def __init__(self, shape: tuple[int, ...], wavelet: str = "sym4", levels: int = 4) -> None:
        self._wavelet, self._is_haar = wavelet, wavelet in ("haar", "db1")
        sizes = list(shape[-2:])
        self._splits: list[tuple[tuple[slice, ...], int]] = []
        for _ in range(levels):
            corner = (*[slice(None)] * (len(shape) - len(sizes)), *map(slice, sizes))
            self._splits += [(corner, axis) for axis in range(-len(sizes), 0) if sizes[axis] > 1]
            sizes = [(size + 1) // 2 for size in sizes]
        weights = np.ones(shape[-2:], np.float32)
        weights[tuple(map(slice, sizes))] = 0
        self.weights = weights

    def forward(self, x: Array) -> Array:
        z = np.array(x, np.result_type(x, np.float32))
        for corner, axis in self._splits:
            block = z[corner].swapaxes(axis, 0)
            pairs, odd = divmod(len(block), 2)
            low, high = self._analyse(block[: 2 * pairs], axis)
            if odd:
                block[pairs] = block[-1]
            block[:pairs], block[pairs + odd :] = low, high
        return z

    def adjoint(self, z: Array) -> Array:
        x = z.copy()
        for corner, axis in reversed(self._splits):
            block = x[corner].swapaxes(axis, 0)
            pairs, odd = divmod(len(block), 2)
            even_samples, odd_samples = self._synthesise(block[:pairs], block[pairs + odd :], axis)
            if odd:
                block[-1] = block[pairs]
            block[: 2 * pairs : 2], block[1::2] = even_samples, odd_samples
        return x

    # Both work along the first axis, which was swapped with `axis`; PyWavelets is faster in memory order.

    def _analyse(self, samples: Array, axis: int) -> tuple[Array, Array]:
        if self._is_haar:
            return _butterfly(samples[::2], samples[1::2])
        import pywt

        low, high = pywt.dwt(samples.swapaxes(axis, 0), self._wavelet, "periodization", axis)
        return low.swapaxes(axis, 0), high.swapaxes(axis, 0)

    def _synthesise(self, low: Array, high: Array, axis: int) -> tuple[Array, Array]:
        if self._is_haar:
            return _butterfly(low, high)
        import pywt

        bands = low.swapaxes(axis, 0), high.swapaxes(axis, 0)
        samples = pywt.idwt(*bands, self._wavelet, "periodization", axis).swapaxes(axis, 0)
        return samples[::2], samples[1::2]


def _butterfly(a: Array, b: Array) -> tuple[Array, Array]:
    total, difference = a + b, a - b
    total *= _ROOT_HALF
    difference *= _ROOT_HALF
    return total, difference


class Dct(Transform):
    """The type-II cosine transform."""

    orthogonal = True

    def forward(self, x: Array) -> Array:
        z: Array = scipy.fft.dctn(x, axes=(-2, -1)[-x.ndim :], norm="ortho")
        return z

    def adjoint(self, z: Array) -> Array:
        x: Array = scipy.fft.idctn(z, axes=(-2, -1)[-z.ndim :], norm="ortho")
        return x
