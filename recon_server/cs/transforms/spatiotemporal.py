"""The default prior for a series of frames (frame, ..., y, x). Time is periodic, as a heartbeat is."""

from itertools import pairwise

import numpy as np
import scipy

from recon_server.cs.arrays import Array, fill, reals
from recon_server.cs.kernels.frame_mix import mix_frames
from recon_server.cs.kernels.haar_shrink import HaarShrink
from recon_server.cs.shrinkage import Shrinkage
from recon_server.cs.transforms.base import Transform
from recon_server.cs.transforms.undecimated import UndecimatedWavelet

_LONGEST_RUN = 48  # the components of a run cost the square of its length


class Spatiotemporal(Transform):
    """Haar wavelets of the principal components over time, then differences of successive frames.

    The components suit what changes smoothly, and are found anew from each image that is shrunk.
    The differences suit moving edges. `forward` is the first stage alone. A long series is cut into
    runs, each with components of its own, which only the differences tie together.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        count = -(-shape[0] // _LONGEST_RUN)
        self._edges = np.arange(count + 1) * shape[0] // count
        self._runs = [slice(*ends) for ends in pairwise(self._edges)]
        lengths = np.diff(self._edges).tolist()
        self._bases = [scipy.fft.dct(np.eye(n, dtype=np.float32), axis=0, norm="ortho") for n in lengths]
        self._shrinks = {n: _RunShrink((n, *shape[1:]), periodic=count == 1) for n in set(lengths)}
        self._seams = HaarShrink((count, *shape[1:]), True, 0, coarse=True)
        self._wavelet = UndecimatedWavelet(shape, levels=1)
        self.weights = 0.5

    def forward(self, x: Array) -> Array:
        parts = [np.tensordot(basis, x[run], 1) for basis, run in zip(self._bases, self._runs, strict=True)]
        return self._wavelet.forward(np.concatenate(parts))

    def adjoint(self, z: Array) -> Array:
        x = self._wavelet.adjoint(z)
        parts = [np.tensordot(basis.T, x[run], 1) for basis, run in zip(self._bases, self._runs, strict=True)]
        return np.concatenate(parts)

    def shrink(self, x: Array, rule: Shrinkage, threshold: float, out: Array | None = None) -> Array:
        if threshold <= 0:
            return fill(out, x.copy())
        x = np.ascontiguousarray(x, np.complex64)
        grams = [_gram(x[run]) for run in self._runs]
        if not all(np.isfinite(gram).all() for gram in grams):  # the solver has diverged, and will be told so
            return fill(out, x.copy())
        self._bases = [np.linalg.eigh(gram)[1].T for gram in grams]
        shrunk = (
            out if out is not None and out.dtype == x.dtype and out.flags.c_contiguous else np.empty_like(x)
        )
        for basis, run in zip(self._bases, self._runs, strict=True):
            self._shrinks[len(basis)](x[run], basis, rule, threshold, shrunk[run])
        if len(self._runs) > 1:
            self._shrink_seams(shrunk, rule, threshold)
        return shrunk if shrunk is out else fill(out, shrunk)

    def _shrink_seams(self, x: Array, rule: Shrinkage, threshold: float) -> None:
        firsts = self._edges[:-1]
        changes = (x[firsts - 1] - x[firsts]) / 2
        kept = np.empty_like(changes)
        self._seams(changes, rule, threshold / 2**0.5, kept)
        x[firsts - 1] += (kept - changes) / 2
        x[firsts] -= (kept - changes) / 2


class _RunShrink:
    """Both stages for one run, with every step along time folded into three matrices."""

    def __init__(self, shape: tuple[int, ...], periodic: bool) -> None:
        frames = shape[0]
        self._differences = (np.eye(frames) - np.roll(np.eye(frames), 1, 1)) / 2
        self._differences[-1] *= periodic
        self._spatial, self._local = (HaarShrink(shape, True, levels, coarse=True) for levels in (1, 0))
        self._before = np.empty(shape, np.complex64)
        self._after = np.empty((2 * frames, *shape[1:]), np.complex64)

    def __call__(self, x: Array, basis: Array, rule: Shrinkage, threshold: float, out: Array) -> None:
        components, changes = np.split(self._after, 2)
        self._spatial(mix_frames(basis, x, self._before), rule, threshold, components)
        to_changes = self._differences @ basis.T
        mix_frames(to_changes, components, self._before)
        self._local(self._before, rule, threshold / 2**0.5, changes)
        back = np.hstack([basis.T - self._differences.T @ to_changes, self._differences.T])
        mix_frames(back, self._after, out)


def _gram(x: Array) -> Array:
    """The frames' inner products, from a sample of their rows."""
    rows = reals(x).reshape(len(x), -1, 2 * x.shape[-1])[:, :: 1 + x[0].size // 5000]
    sample = np.ascontiguousarray(rows).reshape(len(x), -1)
    return np.asarray(sample @ sample.T)
