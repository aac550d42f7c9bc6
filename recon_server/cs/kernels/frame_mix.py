"""A small real matrix applied across frames, a cache-sized tile of pixels at a time."""

import numpy as np

from recon_server.cs.arrays import Array, reals
from recon_server.cs.kernels import cores
from recon_server.cs.kernels.jit import kernel
from recon_server.cs.kernels.lanes import WIDTH, load, splat, store

_RUN = 4 * WIDTH
_TILE = 16 * _RUN


def mix_frames(matrix: Array, x: Array, out: Array) -> Array:
    """out[i] <- Σ_j matrix[i, j] x[j], for contiguous float32 or complex64 (frame, ...)."""
    weights = np.ascontiguousarray(matrix, np.float32)
    source, target = reals(x).reshape(len(x), -1), reals(out).reshape(len(out), -1)
    tiles, rest = divmod(source.shape[1], _TILE)
    cores.share(_mix, tiles, weights, reals(x), reals(out), source.shape[1], pixels=x.size)
    if rest:
        target[:, -rest:] = weights @ source[:, -rest:]
    return out


@kernel
def _mix(part: int, first: int, stop: int, matrix: Array, x: Array, out: Array, pitch: int) -> None:
    outputs, inputs = matrix.shape
    tile = np.empty(inputs * _TILE, np.float32)  # frames lie a power of two apart, and would evict each other
    for start in range(first * _TILE, stop * _TILE, _TILE):
        for j in range(inputs):
            for lane in range(0, _TILE, WIDTH):
                at = lane // _RUN * _RUN * inputs + j * _RUN + lane % _RUN
                store(tile, at, load(x, j * pitch + start + lane))
        for lane in range(0, _TILE, _RUN):
            for i in range(outputs):
                a = b = c = d = splat(0.0)
                for j in range(inputs):
                    weight, at = splat(matrix[i, j]), lane * inputs + j * _RUN
                    a, b = a + weight * load(tile, at), b + weight * load(tile, at + WIDTH)
                    c, d = c + weight * load(tile, at + 2 * WIDTH), d + weight * load(tile, at + 3 * WIDTH)
                at = i * pitch + start + lane
                store(out, at, a)
                store(out, at + WIDTH, b)
                store(out, at + 2 * WIDTH, c)
                store(out, at + 3 * WIDTH, d)
