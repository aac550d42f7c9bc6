"""Transforms along the first axis of (frame, ..., y, x). Time is taken as periodic, as a heartbeat is."""

from collections.abc import Sequence

import numpy as np
import scipy

from recon_server.cs.arrays import Array, fill
from recon_server.cs.shrinkage import Shrinkage
from recon_server.cs.transforms.base import Transform


class TemporalFourier(Transform):
    """The mean over time is not penalised."""

    orthogonal = True

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.weights = (np.arange(shape[0]) > 0).astype(np.float32).reshape(-1, *[1] * (len(shape) - 1))

    def forward(self, x: Array) -> Array:
        return np.asarray(scipy.fft.fft(x, axis=0, norm="ortho"))

    def adjoint(self, z: Array) -> Array:
        return np.asarray(scipy.fft.ifft(z, axis=0, norm="ortho"))


class TemporalVariation(Transform):
    """Differences of successive frames. Their sums, which are not penalised, make it a tight frame."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.weights = np.array([1, 0], np.float32).reshape(-1, *[1] * len(shape))

    def forward(self, x: Array) -> Array:
        following = np.roll(x, -1, 0)
        return np.stack([(x - following) / 2, (x + following) / 2])

    def adjoint(self, z: Array) -> Array:
        return np.asarray((z[1] + z[0] + np.roll(z[1] - z[0], 1, 0)) / 2)


class Sum(Transform):
    """The sum of several priors, as their coefficients end to end. Shrinks by each in turn."""

    def __init__(self, shape: tuple[int, ...], parts: Sequence[Transform]) -> None:
        self._parts, self._gain = parts, len(parts) ** -0.5
        self.tight = all(part.tight for part in parts)
        self._shapes = [part.forward(np.zeros(shape, np.complex64)).shape for part in parts]
        spread = (
            np.broadcast_to(np.float32(part.weights), s) for part, s in zip(parts, self._shapes, strict=True)
        )
        self.weights = np.concatenate([weights.ravel() for weights in spread]) / np.float32(self._gain)

    def forward(self, x: Array) -> Array:
        return np.concatenate([part.forward(x).ravel() * self._gain for part in self._parts])

    def adjoint(self, z: Array) -> Array:
        pieces = np.split(z, np.cumsum([np.prod(shape) for shape in self._shapes[:-1]]))
        images = (
            part.adjoint(p.reshape(s)) for part, p, s in zip(self._parts, pieces, self._shapes, strict=True)
        )
        return np.asarray(sum(images) * self._gain)

    def shrink(self, x: Array, rule: Shrinkage, threshold: float, out: Array | None = None) -> Array:
        for part in self._parts:
            x = part.shrink(x, rule, threshold)
        return fill(out, x)
