"""Translation-invariant Haar wavelets of a volume (z, y, x), periodic (Coifman and Donoho 1995)."""

import numpy as np

from recon_server.cs.arrays import Array, fill
from recon_server.cs.kernels.haar_shrink import HaarShrink
from recon_server.cs.shrinkage import Shrinkage
from recon_server.cs.transforms.base import Transform
from recon_server.cs.transforms.undecimated import UndecimatedWavelet

_LEVELS = 2
# The root of the share of white noise's energy in each band along z: fine detail, coarse detail, the rest.
_NOISE_GAINS = (2**-0.5, 0.5, 0.5)


class VolumeWavelet(Transform):
    """Two levels along z, then two in the plane of each of those three bands. It is a tight frame.

    Coefficients are (band along z, band in the plane, z, y, x). Only what is smooth along every axis goes
    unpenalised.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._planar = UndecimatedWavelet(shape, levels=_LEVELS)
        self._details, self._smooth = (HaarShrink(shape, True, _LEVELS, coarse) for coarse in (True, False))
        weights = np.multiply.outer(np.array(_NOISE_GAINS, np.float32), self._planar.weights)
        weights[:-1, -1] = weights[:-1, -2]
        self.weights = weights

    def forward(self, x: Array) -> Array:
        return np.stack([self._planar.forward(band) for band in _split(x)])

    def adjoint(self, z: Array) -> Array:
        return _joined([self._planar.adjoint(band) for band in z])

    def shrink(self, x: Array, rule: Shrinkage, threshold: float, out: Array | None = None) -> Array:
        if threshold <= 0 or x.dtype != np.complex64:
            return super().shrink(x, rule, threshold, out)
        kernels, shrunk = (self._details, self._details, self._smooth), []
        for band, kernel, gain in zip(_split(x), kernels, _NOISE_GAINS, strict=True):
            shrunk.append(np.empty(band.shape, band.dtype))
            kernel(np.ascontiguousarray(band), rule, gain * threshold, shrunk[-1])
        return fill(out, _joined(shrunk))


def _split(x: Array) -> list[Array]:
    details = []
    for level in range(_LEVELS):
        smooth = (x + np.roll(x, -(2**level), 0)) / 2
        details.append(x - smooth)
        x = smooth
    return [*details, x]


def _joined(bands: list[Array]) -> Array:
    x = bands[-1]
    for level in reversed(range(_LEVELS)):
        x = (x + bands[level] + np.roll(x - bands[level], 2**level, 0)) / 2
    return x
