"""Element-wise steps of the iterations, each in one pass. Arrays are flat and real.

Cores share out whole blocks, so that rounding does not depend on how many of them help.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from recon_server.cs.arrays import Array
from recon_server.cs.kernels import cores
from recon_server.cs.kernels.jit import kernel

_BLOCK = 1 << 14


def descend(x: Array, normal: Array, target: Array, step: float) -> None:
    """normal <- x - step (normal - target)."""
    _in_blocks(_add_difference, x, target, normal, x.dtype.type(step), normal)


def extrapolate(new: Array, old: Array, momentum: float, out: Array) -> None:
    _in_blocks(_add_difference, new, new, old, new.dtype.type(momentum), out)


def replace_and_compare(new: Array, old: Array, scale: float) -> float:
    """old <- new; returns ‖new - old‖ / ‖new‖. `scale` keeps the squares within range."""
    squares = np.empty((_blocks(new), 2))
    _in_blocks(_replace, new, old, new.dtype.type(1 / scale), squares)
    change, size = map(float, squares.sum(axis=0))
    return float((change / (size + 1e-30)) ** 0.5)


def _blocks(x: Array) -> int:
    return -(-x.size // _BLOCK)


def _in_blocks(step: Callable[..., None], x: Array, *arguments: Any) -> None:
    cores.share(step, _blocks(x), x, *arguments, pixels=x.size // 8)  # a value is very little work


@kernel
def _add_difference(
    part: int, first: int, stop: int, x: Array, plus: Array, minus: Array, rate: float, out: Array
) -> None:
    for start in range(first * _BLOCK, stop * _BLOCK, _BLOCK):
        block = slice(start, start + _BLOCK)
        a, b, c, result = x[block], plus[block], minus[block], out[block]
        for i in range(a.size):
            result[i] = a[i] + rate * (b[i] - c[i])


@kernel
def _replace(part: int, first: int, stop: int, new: Array, old: Array, unit: float, squares: Array) -> None:
    for number in range(first, stop):
        block = slice(number * _BLOCK, (number + 1) * _BLOCK)
        source, target = new[block], old[block]
        change = size = new.dtype.type(0)
        for i in range(source.size):
            difference, value = (source[i] - target[i]) * unit, source[i] * unit
            change += difference * difference
            size += value * value
            target[i] = source[i]
        squares[number, 0], squares[number, 1] = change, size
