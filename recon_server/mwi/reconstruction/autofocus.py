"""Finds the depths at which a raster comes into focus."""

from collections.abc import Sequence

import numpy as np

from recon_server.cs.arrays import Array, energy
from recon_server.mwi.reconstruction.focusing import LIGHT_MM_GHZ, Aperture, planes
from recon_server.mwi.reconstruction.spectrum import Smoother, dct, idct

MOST_FREQUENCIES = 12
_MOST_DEPTHS = 120
_SPECKLE = 2.0  # the sharpness of an image of nothing in particular


class DepthSearch:
    """Sharpness is the kurtosis of the focused image.

    The spectrum is flattened first, or else broad reflections and line offsets would outweigh the detail.
    """

    def __init__(self, field: Array, aperture: Aperture) -> None:
        some = slice(None, None, -(-len(field) // MOST_FREQUENCIES))
        self._aperture = aperture.at(some)
        coefficients = dct(field[some])
        coefficients[:, 0, 0] = 0
        coefficients /= np.abs(coefficients).max() or 1
        power = Smoother(aperture.shape)(energy(coefficients).mean(axis=0))
        self._field = idct(coefficients / np.sqrt(power + 1e-3 * power.mean() + 1e-20))
        self._ladder = self._depths()
        self._sharpness = self._measure(self._ladder)

    def peaks(self) -> list[float]:
        """The depths at which something comes clearly into focus, sharpest first."""
        middle = self._sharpness[1:-1]
        is_peak = (
            (middle > self._sharpness[:-2]) & (middle >= self._sharpness[2:]) & (middle > 1.5 * _SPECKLE)
        )
        places = (1 + np.flatnonzero(is_peak)).tolist()
        return [self._refined(place) for place in sorted(places, key=lambda place: -self._sharpness[place])]

    def nearest_peak(self, depth_mm: float) -> float:
        """The peak that lies uphill of `depth_mm`, or that depth if the slope leads to none."""
        place = int(np.abs(self._ladder - depth_mm).argmin())
        while 0 < place < len(self._ladder) - 1:
            step = int(self._sharpness[place - 1 : place + 2].argmax()) - 1
            if step == 0:
                return self._refined(place)
            place += step
        return depth_mm

    def _depths(self) -> Array:
        """From the aperture to twice its width, in steps that grow with the depth of focus."""
        width = max(np.multiply(self._aperture.shape, self._aperture.spacing_mm))
        wavelength = LIGHT_MM_GHZ / self._aperture.frequencies_ghz.max()
        depths = [0.0]
        while depths[-1] < 2 * width and len(depths) < _MOST_DEPTHS:
            depths.append(depths[-1] + max(wavelength / 2, 0.04 * depths[-1]))
        return np.array(depths)

    def _measure(self, depths: Sequence[float] | Array) -> Array:
        images = planes(self._field, self._aperture, list(depths), self._aperture.padded(16))
        powers = (energy(image).astype(float) for image in images)
        return np.array([np.mean(power**2) / (power.mean() ** 2 or 1) for power in powers])

    def _refined(self, place: int) -> float:
        near = slice(place - 1, place + 2)
        curve = np.polyfit(self._ladder[near] - self._ladder[place], np.log(self._sharpness[near] + 1e-9), 2)
        return round(float(self._ladder[place] - (curve[1] / (2 * curve[0]) if curve[0] < 0 else 0)), 2)
