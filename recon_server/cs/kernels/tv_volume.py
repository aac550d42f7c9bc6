"""The total-variation proximal step of a volume, by projected gradients on its dual (Chambolle 2005).

There is no momentum, which would take three more volumes of memory. Arrays are (z, y, x). The dual is
(axis, z, y, x), no longer than `radius` at any voxel, and zero on the far face of its own axis.
"""

import numpy as np

from recon_server.cs.arrays import Array
from recon_server.cs.kernels import cores
from recon_server.cs.kernels.jit import kernel

_STEP = 1.9  # over ‖∇‖²; the iteration converges below 2


def denoise(
    x: Array, weight: float, along_z: float, radius: Array, dual: Array, iterations: int, out: Array
) -> None:
    """out <- argmin ½‖u − x‖² + weight Σ radius |∇u|, continuing from `dual`.

    Differences along z are multiplied by `along_z`. A `radius` of shape (1, 1, x) holds for every line.
    """
    real = x.dtype.type
    step = real(_STEP / (4 * (2 + along_z**2)) / weight)
    for iteration in range(iterations + 1):
        cores.share(_add_divergence, len(x), x, dual, real(weight), real(along_z), out, pixels=x.size)
        if iteration < iterations:
            cores.share(_ascend, len(x), out, dual, step, real(along_z), radius, pixels=x.size)


@kernel
def _add_divergence(
    part: int, first: int, stop: int, x: Array, dual: Array, weight: float, along_z: float, out: Array
) -> None:
    # Index −1 wraps to the far face, which holds the zero that the near face needs.
    for z in range(first, stop):
        for y in range(x.shape[1]):
            given, result, across = x[z, y], out[z, y], dual[2, z, y]
            over, under, down, up = dual[0, z, y], dual[0, z - 1, y], dual[1, z, y], dual[1, z, y - 1]
            for i in range(len(given)):
                result[i] = given[i] + weight * (along_z * (over[i] - under[i]) + down[i] - up[i] + across[i])
            later = result[1:]
            for i in range(len(later)):
                later[i] -= weight * across[i]


@kernel
def _ascend(
    part: int, first: int, stop: int, u: Array, dual: Array, step: float, along_z: float, radius: Array
) -> None:
    slices, rows, columns = u.shape
    slope, tiny = np.zeros(columns, u.dtype), u.dtype.type(1e-30)
    for z in range(first, stop):
        for y in range(rows):
            here, above, below = u[z, y], u[min(z + 1, slices - 1), y], u[z, min(y + 1, rows - 1)]
            over, down, across = dual[0, z, y], dual[1, z, y], dual[2, z, y]
            limit, later = radius[z % len(radius), y % radius.shape[1]], here[1:]
            for i in range(columns - 1):
                slope[i] = later[i] - here[i]
            for i in range(columns):
                a = over[i] + step * along_z * (above[i] - here[i])
                b = down[i] + step * (below[i] - here[i])
                c = across[i] + step * slope[i]
                gain = limit[i] / max(np.sqrt(a * a + b * b + c * c + tiny), limit[i])
                over[i], down[i], across[i] = a * gain, b * gain, c * gain
