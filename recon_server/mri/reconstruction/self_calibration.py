"""What the centre of a non-Cartesian scan shows: how far the object reaches, and the coils' calibration."""

import numpy as np

from recon_server import cs
from recon_server.core.errors import UnsupportedError
from recon_server.cs.arrays import Array, energy
from recon_server.cs.fourier import to_kspace
from recon_server.cs.operators.nufft import NonCartesian, density_weights
from recon_server.mri.reconstruction.espirit import espirit_maps
from recon_server.mri.reconstruction.kspace import CALIBRATION_SIZE, resized
from recon_server.mri.reconstruction.trajectory import Samples

_COARSE_SIZE = 2 * CALIBRATION_SIZE
_BRIGHT = 0.15
_REFINEMENTS = 2


class _Coarse:
    """The samples that a small square grid over `fov_mm` (y, x) can hold."""

    def __init__(self, samples: Samples, fov_mm: Array, size: int) -> None:
        self.shape, pixel = (size, size), fov_mm[::-1] / size
        central = samples.within(0.5 / pixel)
        if not len(central.points):
            raise UnsupportedError("the trajectory does not pass through the centre of k-space")
        self._points = [central.points * pixel]
        self._weights = [density_weights(self._points[0], self.shape)]
        self._data = central.data * np.sqrt(self._weights[0])
        self._uniform = NonCartesian(np.ones((1, *self.shape)), self._points, self._weights)

    def coil_images(self, starts: Array | None = None) -> Array:
        """Each coil's least-squares image nearest to its start."""
        options = cs.Options.model_validate({"solver": "cg", "iterations": 8, "weight": 0})
        problems = (
            cs.Problem(self._uniform, coil[None], start=None if starts is None else starts[index])
            for index, coil in enumerate(self._data)
        )
        return np.stack([cs.solve(problem, options).image for problem in problems])

    def unaliased(self, maps: Array) -> Array:
        problem = cs.Problem(NonCartesian(maps, self._points, self._weights), self._data)
        return maps * cs.solve(problem, shrinkage="wiener", iterations=30).image


def object_extent_mm(samples: Samples, fov_mm: Array, widest: float) -> Array:
    """The centred box (y, x) around what is bright in the FOV or joined to it. Aliases lie apart."""
    from scipy import ndimage

    survey = np.sqrt(energy(_Coarse(samples, widest * fov_mm, _COARSE_SIZE).coil_images()).sum(axis=0))
    regions = ndimage.label(survey >= _BRIGHT * np.percentile(survey, 99))[0]
    inner = round(0.7 * _COARSE_SIZE / widest)
    joined = np.isin(regions, resized(resized(regions, inner, 0), inner, 1)) & (regions > 0)
    reach = np.abs(np.argwhere(joined) - _COARSE_SIZE // 2).max(axis=0, initial=0)
    return np.asarray((2 * reach + 1) * widest * fov_mm / _COARSE_SIZE)


def calibration_block(samples: Samples, fov_mm: Array, most: int) -> Array:
    """Cartesian k-space (coil, ky, kx). Gaps between spokes or arms are filled by parallel imaging."""
    coarse = _Coarse(samples, fov_mm, min(_COARSE_SIZE, most))

    def centre(images: Array) -> Array:
        return resized(resized(to_kspace(images), len(images[0]) // 2, -1), len(images[0]) // 2, -2)

    images = coarse.coil_images()
    for _ in range(_REFINEMENTS if len(images) > 1 else 0):
        images = coarse.coil_images(coarse.unaliased(espirit_maps(centre(images), coarse.shape)))
    return centre(images)
