"""A matrix with few entries in each row, such as a wavelet's filter bank, times the rows of an image."""

from recon_server.cs.arrays import Array
from recon_server.cs.kernels.jit import kernel


@kernel
def filter_rows(x: Array, sources: Array, taps: Array, out: Array) -> None:
    """out[image, row] <- Σ taps[row, k] x[image, sources[row, k]], for an even number of taps."""
    for image in range(x.shape[0]):
        for row in range(x.shape[1]):
            total = out[image, row]
            for i in range(total.size):
                total[i] = 0
            for k in range(0, taps.shape[1], 2):
                first, second = x[image, sources[row, k]], x[image, sources[row, k + 1]]
                a, b = taps[row, k], taps[row, k + 1]
                for i in range(total.size):
                    total[i] += a * first[i] + b * second[i]
