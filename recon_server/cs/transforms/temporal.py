"""Transforms along the first axis of (frame, ..., y, x). Time is taken as periodic, as a heartbeat is."""

from collections.abc import Sequence

import numpy as np
import scipy

from recon_server.cs.arrays import Array, fill, reals
from recon_server.cs.kernels.frame_mix import mix_frames
from recon_server.cs.kernels.haar_shrink import HaarShrink
from recon_server.cs.shrinkage import Shrinkage
from recon_server.cs.transforms.base import Transform
from recon_server.cs.transforms.undecimated import UndecimatedWavelet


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


class Spatiotemporal(Transform):
    """Haar wavelets of the principal components over time, then differences of successive frames.

    The components suit what changes smoothly, and are found anew from each image that is shrunk.
    The differences suit moving edges. `forward` is the first stage alone.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        frames = shape[0]
        self._wavelet = UndecimatedWavelet(shape, levels=1)
        self.weights = 0.5
        self._basis = scipy.fft.dct(np.eye(frames, dtype=np.float32), axis=0, norm="ortho")
        self._differences = (np.eye(frames) - np.roll(np.eye(frames), 1, 1)) / 2
        self._spatial, self._local = (HaarShrink(shape, True, levels, coarse=True) for levels in (1, 0))
        self._before, self._after = (
            np.empty(shape, np.complex64),
            np.empty((2 * frames, *shape[1:]), np.complex64),
        )

    def forward(self, x: Array) -> Array:
        return self._wavelet.forward(np.tensordot(self._basis, x, 1))

    def adjoint(self, z: Array) -> Array:
        return np.tensordot(self._basis.T, self._wavelet.adjoint(z), 1)

    def shrink(self, x: Array, rule: Shrinkage, threshold: float, out: Array | None = None) -> Array:
        if threshold <= 0:
            return fill(out, x.copy())
        x, frames = np.ascontiguousarray(x, np.complex64), len(x)
        sample = np.ascontiguousarray(
            reals(x).reshape(frames, -1, 2 * x.shape[-1])[:, :: 1 + x[0].size // 5000]
        )
        gram = sample.reshape(frames, -1) @ sample.reshape(frames, -1).T
        if not np.isfinite(gram).all():  # the solver has diverged, and will be told so
            return fill(out, x.copy())
        self._basis = basis = np.linalg.eigh(gram)[1].T
        components, changes = self._after[:frames], self._after[frames:]
        self._spatial(mix_frames(basis, x, self._before), rule.name, threshold, rule.hardness, components)
        to_changes = self._differences @ basis.T
        mix_frames(to_changes, components, self._before)
        self._local(self._before, rule.name, threshold / 2**0.5, rule.hardness, changes)
        back = np.hstack([basis.T - self._differences.T @ to_changes, self._differences.T])
        if out is not None and out.dtype == x.dtype and out.flags.c_contiguous:
            return mix_frames(back, self._after, out)
        return fill(out, mix_frames(back, self._after, np.empty_like(x)))
