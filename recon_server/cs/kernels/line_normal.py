"""AᴴA for multi-coil Cartesian lines: multiply, FFT, mask, inverse FFT and sum, in cache.

Sixteen readout columns travel together, one a lane. The forward FFT (decimation in frequency) leaves
its output in digit-reversed order and the inverse (decimation in time) starts from it, so nothing is
reordered: the mask is permuted once instead.
"""

import numpy as np

from recon_server.cs.arrays import Array, aligned_zeros
from recon_server.cs.kernels import cores
from recon_server.cs.kernels.jit import inline, kernel
from recon_server.cs.kernels.lanes import (
    WIDTH,
    ComplexLanes,
    as_complex,
    conjugate,
    load_interleaved,
    load_split,
    splat,
    store_interleaved,
    store_split,
    times_i,
)

ROW = 2 * WIDTH  # floats in one row of a block of columns


class LineNormal:
    """x (frame, set, y, x) -> Σ_coil conj(S) F⁻¹ W F S x, for maps S (set, coil, y, x) and W (frame, ky).

    W is in FFT order. Images must be at least `WIDTH` columns wide.
    """

    def __init__(self, maps: Array, weights: Array) -> None:
        sets, coils, rows, columns = maps.shape
        length = rows
        if _radices(rows) is None:
            length = next(n for n in range(2 * rows - 1, 4 * rows) if _radices(n))
            weights = _embedded(weights, length)
        radices = _radices(length) or []
        self._radices = np.array(radices, np.int64)
        self._weights = np.ascontiguousarray(weights[:, _digit_reversed(radices)] / length, np.float32)
        self._twiddles = np.exp(-2j * np.pi * np.arange(length) / length).astype(np.complex64)
        # The last block overlaps its neighbour; both compute the same values for the shared columns.
        starts = np.minimum(np.arange(0, columns, WIDTH), columns - WIDTH)
        seen = np.any(maps, axis=(0, 1, 2))
        inside = np.array([seen[start : start + WIDTH].any() for start in starts])
        self._starts, self._empty = starts[inside], starts[~inside]
        self._shape = (sets, coils, rows, columns)
        self._maps = aligned_zeros(len(self._starts) * sets * coils * rows * ROW)
        _pack(np.ascontiguousarray(maps, np.complex64).view(np.float32).ravel(), self._starts, self._shape,
              self._maps)  # fmt: skip
        self._scratch = aligned_zeros(cores.MOST_PARTS * (length + 2 * sets * rows) * ROW).reshape(
            cores.MOST_PARTS, -1
        )

    def __call__(self, x: Array, out: Array) -> None:
        for start in self._empty:
            out[..., start : start + WIDTH] = 0
        cores.share(
            _normal,
            len(self._starts) * len(self._weights),
            x.reshape(-1).view(np.float32),
            out.reshape(-1).view(np.float32),
            self._maps,
            self._shape,
            self._starts,
            self._weights,
            self._radices,
            self._twiddles,
            self._scratch,
        )


def _radices(length: int) -> list[int] | None:
    radices = []
    for radix in (5, 3, 4, 2):
        while length % radix == 0:
            radices.append(radix)
            length //= radix
    return radices if length == 1 else None


def _digit_reversed(radices: list[int]) -> Array:
    """The frequency held at each position after the forward passes."""
    order = np.zeros(1, np.int64)
    for radix in reversed(radices):
        order = (np.arange(radix)[:, None] + radix * order).ravel()
    return order


def _embedded(weights: Array, length: int) -> Array:
    """The same circular convolution as part of a longer one, for sizes with large prime factors."""
    rows = weights.shape[1]
    lags = np.arange(1 - rows, rows)
    response = np.zeros((len(weights), length), complex)
    response[:, lags] = np.fft.ifft(weights)[:, lags]
    return np.fft.fft(response).real


@kernel
def _pack(maps: Array, starts: Array, shape: tuple[int, int, int, int], out: Array) -> None:
    sets, coils, rows, columns = shape
    at = 0
    for start in starts:
        for coil in range(coils):
            for group in range(sets):
                for y in range(rows):
                    source = 2 * (((group * coils + coil) * rows + y) * columns + start)
                    store_split(out, at, load_interleaved(maps, source))
                    at += ROW


@inline
def _twiddle(twiddles: Array, index: int) -> ComplexLanes:
    return as_complex(splat(twiddles[index].real), splat(twiddles[index].imag))


@inline
def _dft3(a: ComplexLanes, b: ComplexLanes, c: ComplexLanes) -> tuple[ComplexLanes, ...]:
    even, odd = a - (b + c) * splat(0.5), times_i(b - c) * splat(0.8660254037844386)
    return a + (b + c), even - odd, even + odd


@inline
def _dft4(a: ComplexLanes, b: ComplexLanes, c: ComplexLanes, d: ComplexLanes) -> tuple[ComplexLanes, ...]:
    odd = times_i(b - d)
    return (a + c) + (b + d), (a - c) - odd, (a + c) - (b + d), (a - c) + odd


@inline
def _dft5(
    a: ComplexLanes, b: ComplexLanes, c: ComplexLanes, d: ComplexLanes, e: ComplexLanes
) -> tuple[ComplexLanes, ...]:
    cos1, cos2 = splat(0.30901699437494745), splat(-0.8090169943749475)
    sin1, sin2 = splat(0.9510565162951535), splat(0.5877852522924731)
    even1, even2 = a + (b + e) * cos1 + (c + d) * cos2, a + (b + e) * cos2 + (c + d) * cos1
    odd1, odd2 = times_i((b - e) * sin1 + (c - d) * sin2), times_i((b - e) * sin2 - (c - d) * sin1)
    return a + (b + e) + (c + d), even1 - odd1, even2 - odd2, even2 + odd2, even1 + odd1


@inline
def _take(block: Array, at: int, twiddle: ComplexLanes, inverse: bool) -> ComplexLanes:
    return load_split(block, at) * twiddle if inverse else load_split(block, at)


@inline
def _put(block: Array, at: int, value: ComplexLanes, twiddle: ComplexLanes, inverse: bool) -> None:
    store_split(block, at, value if inverse else value * twiddle)


@inline
def _butterflies(block: Array, length: int, span: int, radix: int, twiddles: Array, inverse: bool) -> None:
    """One pass. The inverse runs on conjugated data, so it is the forward pass transposed."""
    gap, stride = span // radix * ROW, length // span
    for j in range(span // radix):
        places = range(j * ROW, length * ROW, span * ROW)
        w1 = _twiddle(twiddles, j * stride)
        if radix == 2:
            for at in places:
                a, b = load_split(block, at), _take(block, at + gap, w1, inverse)
                store_split(block, at, a + b)
                _put(block, at + gap, a - b, w1, inverse)
            continue
        w2 = _twiddle(twiddles, 2 * j * stride)
        if radix == 3:
            for at in places:
                b, c = _take(block, at + gap, w1, inverse), _take(block, at + 2 * gap, w2, inverse)
                a, b, c = _dft3(load_split(block, at), b, c)
                store_split(block, at, a)
                _put(block, at + gap, b, w1, inverse)
                _put(block, at + 2 * gap, c, w2, inverse)
            continue
        w3 = _twiddle(twiddles, 3 * j * stride)
        if radix == 4:
            for at in places:
                b, c = _take(block, at + gap, w1, inverse), _take(block, at + 2 * gap, w2, inverse)
                a, b, c, d = _dft4(load_split(block, at), b, c, _take(block, at + 3 * gap, w3, inverse))
                store_split(block, at, a)
                _put(block, at + gap, b, w1, inverse)
                _put(block, at + 2 * gap, c, w2, inverse)
                _put(block, at + 3 * gap, d, w3, inverse)
            continue
        w4 = _twiddle(twiddles, 4 * j * stride)
        for at in places:
            b, c = _take(block, at + gap, w1, inverse), _take(block, at + 2 * gap, w2, inverse)
            d, e = _take(block, at + 3 * gap, w3, inverse), _take(block, at + 4 * gap, w4, inverse)
            a, b, c, d, e = _dft5(load_split(block, at), b, c, d, e)
            store_split(block, at, a)
            _put(block, at + gap, b, w1, inverse)
            _put(block, at + 2 * gap, c, w2, inverse)
            _put(block, at + 3 * gap, d, w3, inverse)
            _put(block, at + 4 * gap, e, w4, inverse)


@inline
def _weighted(value: ComplexLanes, weights: Array, index: int) -> ComplexLanes:
    return conjugate(value) * splat(weights[index])


@kernel
def _convolve_conjugated(block: Array, weights: Array, radices: Array, twiddles: Array) -> None:
    """block <- conj(F⁻¹ W F block), along the rows."""
    length = span = weights.size
    # The innermost passes have no twiddles, so radix 4 does both and the mask in registers.
    passes = radices.size - 1 if radices.size and radices[-1] == 4 else radices.size
    for stage in range(passes):
        _butterflies(block, length, span, radices[stage], twiddles, False)
        span //= radices[stage]
    if span == 4:
        for k in range(0, length, 4):
            at = k * ROW
            a, b = load_split(block, at), load_split(block, at + ROW)
            a, b, c, d = _dft4(a, b, load_split(block, at + 2 * ROW), load_split(block, at + 3 * ROW))
            a, b = _weighted(a, weights, k), _weighted(b, weights, k + 1)
            a, b, c, d = _dft4(a, b, _weighted(c, weights, k + 2), _weighted(d, weights, k + 3))
            store_split(block, at, a)
            store_split(block, at + ROW, b)
            store_split(block, at + 2 * ROW, c)
            store_split(block, at + 3 * ROW, d)
    else:
        for k in range(length):
            store_split(block, k * ROW, _weighted(load_split(block, k * ROW), weights, k))
    for stage in range(passes - 1, -1, -1):
        span *= radices[stage]
        _butterflies(block, length, span, radices[stage], twiddles, True)


@kernel
def _normal(
    part: int,
    first: int,
    stop: int,
    x: Array,
    out: Array,
    maps: Array,
    shape: tuple[int, int, int, int],
    starts: Array,
    weights: Array,
    radices: Array,
    twiddles: Array,
    scratch: Array,
) -> None:
    sets, coils, rows, columns = shape
    frames, length = weights.shape
    plane = rows * ROW
    block, source = scratch[part, : length * ROW], scratch[part, length * ROW :]
    total = source[sets * plane :]
    zero = as_complex(splat(0.0), splat(0.0))
    for job in range(first, stop):
        strip, frame = divmod(job, frames)  # frames innermost: the strip's maps stay in cache
        corner = 2 * (frame * sets * rows * columns + starts[strip])
        for y in range(sets * rows):
            store_split(source, y * ROW, load_interleaved(x, corner + 2 * y * columns))
            store_split(total, y * ROW, zero)
        for coil in range(coils):
            coil_maps = maps[(strip * coils + coil) * sets * plane :]
            for at in range(0, plane, ROW):
                value = load_split(source, at) * load_split(coil_maps, at)
                for other in range(at + plane, sets * plane, plane):
                    value = value + load_split(source, other) * load_split(coil_maps, other)
                store_split(block, at, value)
            for at in range(plane, length * ROW, ROW):
                store_split(block, at, zero)
            _convolve_conjugated(block, weights[frame], radices, twiddles)
            for base in range(0, sets * plane, plane):
                for at in range(0, plane, ROW):
                    product = load_split(block, at) * load_split(coil_maps, base + at)
                    store_split(total, base + at, load_split(total, base + at) + product)
        for y in range(sets * rows):
            store_interleaved(out, corner + 2 * y * columns, conjugate(load_split(total, y * ROW)))
