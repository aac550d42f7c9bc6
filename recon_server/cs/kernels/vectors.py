"""Element-wise steps of the iterations, each in one pass. Arrays are flat and real."""

from recon_server.cs.arrays import Array
from recon_server.cs.kernels.jit import kernel


@kernel
def descend(x: Array, normal: Array, target: Array, step: float) -> None:
    """normal <- x - step (normal - target)."""
    rate = x.dtype.type(step)
    for i in range(x.size):
        normal[i] = x[i] - rate * (normal[i] - target[i])


@kernel
def extrapolate(new: Array, old: Array, momentum: float, out: Array) -> None:
    rate = new.dtype.type(momentum)
    for i in range(new.size):
        out[i] = new[i] + rate * (new[i] - old[i])


@kernel
def replace_and_compare(new: Array, old: Array, scale: float) -> float:
    """old <- new; returns ‖new - old‖ / ‖new‖. `scale` keeps the squares within range."""
    unit = new.dtype.type(1 / scale)
    change = size = new.dtype.type(0)
    for i in range(new.size):
        difference, value = (new[i] - old[i]) * unit, new[i] * unit
        change += difference * difference
        size += value * value
        old[i] = new[i]
    return float((change / (size + 1e-30)) ** 0.5)
