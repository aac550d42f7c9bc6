"""AᴴA where it is a 2-D convolution in each coil: Cartesian points, or a NUFFT in Toeplitz form.

Strips of columns are transformed along y, transposed, filtered along x, and sent back the same way.
The zero padding of a Toeplitz embedding is never transformed along y.
"""

import numpy as np

from recon_server.cs.arrays import Array, aligned_zeros, reals
from recon_server.cs.kernels import cores
from recon_server.cs.kernels.coil_strips import (
    CoilStrips,
    Shape,
    clear,
    from_coil,
    gather,
    scatter_conjugated,
    to_coil,
)
from recon_server.cs.kernels.jit import kernel
from recon_server.cs.kernels.lane_fft import ROW, Plan, forward_passes, inverse_passes, planned
from recon_server.cs.kernels.lanes import WIDTH, conjugate, load, load_split, store_split, transpose_split


class PlaneNormal:
    """x (frame, set, y, x) -> Σ_coil conj(S) F⁻¹ W F S x, for maps S (set, coil, y, x) and W (frame, ky, kx).

    W is real and in FFT order. Where it is larger than the image, the image is padded with zeros.
    """

    def __init__(self, maps: Array, weights: Array) -> None:
        self._strips = CoilStrips(maps)
        self._along_y, weights = planned(weights, 1)
        self._along_x, weights = planned(weights, 2)
        frames, height, width = weights.shape
        bands = -(-height // WIDTH)
        padded = np.pad(weights.real.astype(np.float32), ((0, 0), (0, bands * WIDTH - height), (0, 0)))
        self._weights = padded.reshape(frames, bands, WIDTH, width).swapaxes(2, 3).reshape(frames, -1).copy()
        sets, coils, rows, columns = maps.shape
        # One frame is split by coils. The split is fixed, so that the sum's order is.
        self._groups = 2 if frames == 1 and coils > 1 else 1
        self._partial = np.zeros((self._groups, sets, rows, columns) if self._groups > 1 else 0, np.complex64)
        floats = (
            max(bands * WIDTH, width) + bands * columns + 2 * len(self._strips.starts) * sets * rows
        ) * ROW
        self._scratch = aligned_zeros(cores.MOST_PARTS * floats).reshape(cores.MOST_PARTS, -1)
        self._pixels = coils * weights.size * 2

    def __call__(self, x: Array, out: Array) -> None:
        strips = self._strips
        target = self._partial if self._groups > 1 else out
        strips.clear_outside(target)
        arrays = (reals(x), reals(target), strips.maps, strips.starts, self._weights)
        layout = (strips.shape, self._groups, self._along_y, self._along_x, self._scratch)
        cores.share(_planes, len(self._weights) * self._groups, *arrays, *layout, pixels=self._pixels)
        if self._groups > 1:
            np.add(target[0].reshape(out.shape), target[1].reshape(out.shape), out=out)


@kernel
def _planes(
    part: int,
    first: int,
    stop: int,
    x: Array,
    out: Array,
    maps: Array,
    starts: Array,
    weights: Array,
    shape: Shape,
    groups: int,
    along_y: Plan,
    along_x: Plan,
    scratch: Array,
) -> None:
    sets, coils, rows, columns = shape
    bands, width = -(-along_y[1].size // WIDTH), along_x[1].size
    size, band_size = sets * rows * ROW, columns * ROW
    column, line = scratch[part, : bands * WIDTH * ROW], scratch[part, : width * ROW]
    turned = scratch[part, max(column.size, line.size) :]
    images = turned[bands * band_size :]
    totals = images[starts.size * size :]
    for job in range(first, stop):
        frame, group = divmod(job, groups)
        mask = weights[frame]
        for strip in range(starts.size):
            gather(x, 2 * (frame * sets * rows * columns + starts[strip]), shape, images[strip * size :])
        clear(totals, 0, starts.size * size)
        for coil in range(group, coils, groups):
            clear(turned, 0, bands * band_size)
            for strip in range(starts.size):
                to_coil(images[strip * size :], maps[(strip * coils + coil) * size :], shape, column)
                forward_passes(column, along_y, along_y[0].size)
                for band in range(bands):
                    transpose_split(
                        column, band * WIDTH * ROW, turned, band * band_size + starts[strip] * ROW
                    )
            for band in range(bands):
                for at in range(0, band_size, ROW):
                    store_split(line, at, load_split(turned, band * band_size + at))
                clear(line, band_size, line.size)
                forward_passes(line, along_x, along_x[0].size)
                for k in range(width):
                    weight = load(mask, (band * width + k) * WIDTH)
                    store_split(line, k * ROW, conjugate(load_split(line, k * ROW)) * weight)
                inverse_passes(line, along_x, along_x[0].size)
                for at in range(0, band_size, ROW):
                    store_split(turned, band * band_size + at, load_split(line, at))
            for strip in range(starts.size):
                for band in range(bands):
                    transpose_split(
                        turned, band * band_size + starts[strip] * ROW, column, band * WIDTH * ROW
                    )
                inverse_passes(column, along_y, along_y[0].size)
                from_coil(column, maps[(strip * coils + coil) * size :], shape, totals[strip * size :])
        for strip in range(starts.size):
            scatter_conjugated(
                totals[strip * size :], out, 2 * (job * sets * rows * columns + starts[strip]), shape
            )
