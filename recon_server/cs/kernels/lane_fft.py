"""FFTs of sixteen signals at once, one a lane, for convolutions.

The forward passes (decimation in frequency) leave their output in digit-reversed order and the inverse
passes (decimation in time) start from it, so nothing is reordered: the weights are permuted once instead.
A block is a flat array of rows in the `load_split` form.
"""

from itertools import count

import numpy as np

from recon_server.cs.arrays import Array
from recon_server.cs.kernels.jit import inline, kernel
from recon_server.cs.kernels.lanes import (
    WIDTH,
    ComplexLanes,
    as_complex,
    load_split,
    splat,
    store_split,
    times_i,
)

ROW = 2 * WIDTH  # floats in one row of a block

Plan = tuple[Array, Array]  # radices and twiddles


def fast_length(least: int) -> int:
    return next(length for length in count(least) if _radices(length) is not None)


def planned(weights: Array, axis: int) -> tuple[Plan, Array]:
    """The plan for one axis of real `weights` in FFT order, and the weights in the passes' order.

    A length with a large prime factor becomes the same circular convolution within a longer one.
    """
    weights = np.moveaxis(weights, axis, -1)
    length = size = weights.shape[-1]
    if _radices(size) is None:
        length, lags = fast_length(2 * size - 1), np.arange(1 - size, size)
        response = np.zeros((*weights.shape[:-1], length), complex)
        response[..., lags] = np.fft.ifft(weights)[..., lags]
        weights = np.fft.fft(response)
    radices = np.array(_radices(length), np.int64)
    twiddles = np.exp(-2j * np.pi * np.arange(length) / length).astype(np.complex64)
    return (radices, twiddles), np.moveaxis(weights[..., frequencies(radices)] / length, -1, axis)


def _radices(length: int) -> list[int] | None:
    radices = []
    for radix in (5, 3, 4, 2):
        while length % radix == 0:
            radices.append(radix)
            length //= radix
    return radices if length == 1 else None


def frequencies(radices: Array) -> Array:
    """The frequency held at each position after the forward passes."""
    order = np.zeros(1, np.int64)
    for radix in radices[::-1]:
        order = (np.arange(radix)[:, None] + radix * order).ravel()
    return order


@inline
def _twiddle(twiddles: Array, index: int) -> ComplexLanes:
    return as_complex(splat(twiddles[index].real), splat(twiddles[index].imag))


@inline
def _dft3(a: ComplexLanes, b: ComplexLanes, c: ComplexLanes) -> tuple[ComplexLanes, ...]:
    even, odd = a - (b + c) * splat(0.5), times_i(b - c) * splat(0.8660254037844386)
    return a + (b + c), even - odd, even + odd


@inline
def dft4(a: ComplexLanes, b: ComplexLanes, c: ComplexLanes, d: ComplexLanes) -> tuple[ComplexLanes, ...]:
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
                a, b, c, d = dft4(load_split(block, at), b, c, _take(block, at + 3 * gap, w3, inverse))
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


@kernel
def forward_passes(block: Array, plan: Plan, passes: int) -> None:
    """The first `passes` of the forward transform."""
    radices, twiddles = plan
    span = twiddles.size
    for stage in range(passes):
        _butterflies(block, twiddles.size, span, radices[stage], twiddles, False)
        span //= radices[stage]


@kernel
def inverse_passes(block: Array, plan: Plan, passes: int) -> None:
    """The last `passes` of the unscaled inverse transform, whose input and output are conjugated."""
    radices, twiddles = plan
    span = 1
    for stage in range(radices.size - 1, -1, -1):
        span *= radices[stage]
        if stage < passes:
            _butterflies(block, twiddles.size, span, radices[stage], twiddles, True)
