"""Isotropic total variation (Rudin, Osher and Fatemi 1992) of a real volume (z, y, x)."""

import numpy as np

from recon_server.cs.arrays import Array, fill
from recon_server.cs.kernels import tv_volume
from recon_server.cs.shrinkage import Shrinkage
from recon_server.cs.transforms.base import Transform


class VolumeVariation(Transform):
    """Coefficients are forward differences (axis, z, y, x) per pixel, zero at the far face.

    `thickness` is a slice's, in pixels. `shrink` is the proximal step. Each call takes `iterations` steps
    from where the call before ended, so it becomes exact as a solver converges.
    """

    tight = False

    def __init__(self, thickness: float = 1.0, iterations: int = 8) -> None:
        self._gains, self._iterations = (1 / thickness, 1.0, 1.0), iterations
        self._dual: Array = np.empty(0)

    def forward(self, x: Array) -> Array:
        return np.stack(
            [gain * np.diff(x, axis=axis, append=x.take([-1], axis)) for axis, gain in enumerate(self._gains)]
        )

    def adjoint(self, z: Array) -> Array:
        x: Array = np.zeros_like(z[0])
        for axis, gain in enumerate(self._gains):
            inside, volume = gain * z[axis].swapaxes(axis, 0)[:-1], x.swapaxes(axis, 0)
            volume[:-1] -= inside
            volume[1:] += inside
        return x

    def penalty(self, x: Array) -> float:
        return float(np.sum(np.linalg.norm(self.forward(x), axis=0), dtype=float))

    def shrink(self, x: Array, rule: Shrinkage, threshold: float, out: Array | None = None) -> Array:
        """Rules other than soft lower the weight at each edge to what they would take from that edge."""
        if threshold <= 0:
            return fill(out, x.copy())
        x, radius = np.ascontiguousarray(x), np.ones((1, 1, x.shape[2]), x.dtype)
        if rule.name != "soft":
            slopes = np.linalg.norm(self.forward(x), axis=0) / float(threshold)
            radius = np.where(slopes > 1, slopes - rule(slopes, 1.0), 1).astype(x.dtype)
        if self._dual.shape != (3, *x.shape) or self._dual.dtype != x.dtype:
            self._dual = np.zeros((3, *x.shape), x.dtype)
        out = np.empty_like(x) if out is None else out
        tv_volume.denoise(x, threshold, self._gains[0], radius, self._dual, self._iterations, out)
        return out
