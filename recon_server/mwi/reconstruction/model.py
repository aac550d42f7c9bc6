"""The raster scan as an operator, for the solvers of `cs`."""

from functools import cached_property

import numpy as np
import scipy.fft

from recon_server.cs import Operator
from recon_server.cs.arrays import Array
from recon_server.mwi.reconstruction.aperture import Aperture, rotation


class RasterModel(Operator):
    """An image (y, x) at `depth_mm`, seen at one frequency at the `measured` points.

    At depth 0 the image is the raster itself. Evanescent waves pass unchanged, so propagation is unitary
    and A Aᴴ = I, which data consistency relies on; focusing removes them afterwards.
    """

    def __init__(self, measured: Array, aperture: Aperture, depth_mm: float = 0.0) -> None:
        self.shape, self.dtype, self._measured = measured.shape, np.dtype(np.complex64), measured
        self._lens = None
        if depth_mm:
            self._lens = rotation(aperture.waves(aperture.shape).phase(depth_mm))[0]

    def field(self, x: Array) -> Array:
        """What a full raster would measure."""
        return x if self._lens is None else scipy.fft.ifft2(scipy.fft.fft2(x) * self._lens.conj())

    def forward(self, x: Array) -> Array:
        samples: Array = self.field(x)[self._measured]
        return samples

    def adjoint(self, y: Array) -> Array:
        raster = np.zeros(self.shape, self.dtype)
        raster[self._measured] = y
        return raster if self._lens is None else scipy.fft.ifft2(scipy.fft.fft2(raster) * self._lens)

    @cached_property
    def lipschitz(self) -> float:
        return 1.0
