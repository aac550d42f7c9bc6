"""Isotropic total variation (Rudin, Osher and Fatemi 1992) over the last two axes, or the only one."""

import numpy as np

from recon_server.cs.arrays import Array, fill
from recon_server.cs.kernels import tv_dual
from recon_server.cs.shrinkage import Shrinkage
from recon_server.cs.transforms.base import Transform


class TotalVariation(Transform):
    """Coefficients are forward differences (axis, *shape), zero at the far edge.

    `shrink` is the proximal step. Each call takes `iterations` steps from where the call before ended,
    so it becomes exact as a solver converges.
    """

    tight = False

    def __init__(self, iterations: int = 8) -> None:
        self._iterations = iterations
        self._dual: Array = np.empty(0)

    def forward(self, x: Array) -> Array:
        axes = (-2, -1)[-x.ndim :]
        return np.stack([np.diff(x, axis=axis, append=x.take([-1], axis)) for axis in axes])

    def adjoint(self, z: Array) -> Array:
        x: Array = np.zeros_like(z[0])
        for differences, axis in zip(z, (-2, -1)[-len(z) :], strict=True):
            inside, image = differences.swapaxes(axis, 0)[:-1], x.swapaxes(axis, 0)
            image[:-1] -= inside
            image[1:] += inside
        return x

    def penalty(self, x: Array) -> float:
        return float(np.sum(self._slopes(x), dtype=float))

    def shrink(self, x: Array, rule: Shrinkage, threshold: float, out: Array | None = None) -> Array:
        """Rules other than soft lower the weight at each edge to what they would take from that edge."""
        if threshold <= 0:
            return fill(out, x.copy())
        images = (x / float(threshold)).reshape(-1, *(1, *x.shape)[-2:])
        count, rows, columns = images.shape
        planes = np.stack([images.real, images.imag], 1) if np.iscomplexobj(x) else images[:, None]
        radius = np.ones(images.shape, planes.dtype)
        if rule.name != "soft":
            slopes = self._slopes(images)
            np.copyto(radius, slopes - rule(slopes, 1.0), where=slopes > 1)
        layout = (count, 2, planes.shape[1], rows + 1, columns + 1)
        if self._dual.shape != layout or self._dual.dtype != planes.dtype:
            self._dual = np.zeros(layout, planes.dtype)
        planes, smooth = np.ascontiguousarray(planes), np.empty(planes.shape, planes.dtype)
        for i, dual in enumerate(self._dual):
            tv_dual.denoise(planes[i], radius[i], dual, dual.copy(), self._iterations, smooth[i])
        smooth *= threshold
        result = smooth[:, 0] + 1j * smooth[:, 1] if np.iscomplexobj(x) else smooth
        return fill(out, result.reshape(x.shape))

    def _slopes(self, x: Array) -> Array:
        slopes: Array = np.hypot.reduce(np.abs(self.forward(x)))
        return slopes
