"""The prior for adjacent planes of a volume, (plane, ..., y, x), which show nearly the same anatomy.

Each pair of neighbours is split into its sum and its difference: an undecimated Haar step across the planes.
The sum has the detail of both with less noise and aliasing, and the difference has little but those. Both are
shrunk in `OrientedWavelet`, and each plane is the mean of what its two pairs make of it.
"""

import numpy as np

from recon_server.cs.arrays import Array
from recon_server.cs.kernels.oriented_shrink import OrientedShrink
from recon_server.cs.shrinkage import Shrinkage
from recon_server.cs.transforms.oriented import OrientedWavelet

# The threshold of each level and of the coarse image, over that of a single plane. Chosen on a textured
# head and on the simulated brain, at R 4 to 6: from 1 to 1.4 for the differences moves either by 0.3 dB.
_OF_SUMS, _OF_DIFFERENCES = (1.0, 1.0, 0.0), (1.2, 1.2, 1.0)


class AcrossPlanes(OrientedWavelet):
    """For complex images of two planes or more. Under any rule but `wiener` the planes are shrunk apart."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__(shape)
        pairs = (shape[0] - 1, *shape[1:])
        self._of_sums, self._of_differences = (
            OrientedShrink(pairs, True, w) for w in (_OF_SUMS, _OF_DIFFERENCES)
        )
        self._pairs, self._sums, self._differences = np.empty((3, *pairs), np.complex64)

    def shrink(self, x: Array, rule: Shrinkage, threshold: float, out: Array | None = None) -> Array:
        if rule.name != "wiener" or threshold <= 0:
            return super().shrink(x, rule, threshold, out)
        # Unscaled sums and differences are √2 times the orthogonal ones.
        self._of_sums(np.add(x[:-1], x[1:], out=self._pairs), threshold * 2**0.5, self._sums)
        self._of_differences(
            np.subtract(x[:-1], x[1:], out=self._pairs), threshold * 2**0.5, self._differences
        )
        shrunk = np.empty_like(x) if out is None else out
        np.add(self._sums, self._differences, out=shrunk[:-1])
        shrunk[-1] = 0
        shrunk[1:] += np.subtract(self._sums, self._differences, out=self._pairs)
        shrunk *= np.float32(0.25)
        shrunk[[0, -1]] *= 2
        return shrunk
