"""The total-variation proximal step, by fast gradient projection on its dual (Beck and Teboulle 2009)."""

import numpy as np

from recon_server.cs.arrays import Array
from recon_server.cs.kernels.jit import kernel


@kernel
def denoise(x: Array, radius: Array, dual: Array, ahead: Array, iterations: int, out: Array) -> None:
    """out <- argmin ½‖u - x‖² + Σ radius |∇u|, continuing from `dual`.

    `x` and `out` are (channel, y, x), with the channels under one norm. `dual` and its scratch copy `ahead`
    are (2, channel, y + 1, x + 1), with zeros in the first row and column.
    """
    channels, rows, columns = x.shape
    real = x.dtype.type
    step = real(0.125 if rows > 1 else 0.25)
    moved, gain = np.zeros((2, channels, columns), x.dtype), np.empty(columns, x.dtype)
    t = 1.0
    for iteration in range(iterations + 1):
        last = iteration == iterations
        field = dual if last else ahead
        next_t = (1 + (1 + 4 * t * t) ** 0.5) / 2
        momentum, t = real((t - 1) / next_t), next_t
        # The image runs one row ahead of the dual, so that each row is used while it is in cache.
        for row in range(rows + 1):
            for c in range(channels if row < rows else 0):
                given, image = x[c, row], out[c, row]
                above, below, across = field[0, c, row], field[0, c, row + 1], field[1, c, row + 1]
                for i in range(columns):
                    image[i] = given[i] + below[i + 1] - above[i + 1] + across[i + 1] - across[i]
            if last or row == 0:
                continue
            for i in range(columns):
                gain[i] = real(1e-30)
            for c in range(channels):
                here, under = out[c, row - 1], out[c, min(row, rows - 1)]
                down, right, old_down, old_right = (
                    moved[0, c],
                    moved[1, c],
                    ahead[0, c, row],
                    ahead[1, c, row],
                )
                for i in range(columns - 1):
                    right[i] = old_right[i + 1] + step * (here[i + 1] - here[i])
                for i in range(columns):
                    down[i] = old_down[i + 1] + step * (under[i] - here[i])
                    gain[i] += down[i] * down[i] + right[i] * right[i]
            limit = radius[row - 1]
            for i in range(columns):
                gain[i] = min(limit[i] / np.sqrt(gain[i]), real(1))
            for axis in range(2):
                for c in range(channels):
                    source, current, extrapolated = moved[axis, c], dual[axis, c, row], ahead[axis, c, row]
                    for i in range(columns):
                        new = source[i] * gain[i]
                        extrapolated[i + 1] = new + momentum * (new - current[i + 1])
                        current[i + 1] = new
