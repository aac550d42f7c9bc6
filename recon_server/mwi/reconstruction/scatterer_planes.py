"""The depths at which a field is a few bright points, for the sparse part of the prior in `adaptive.py`.

The measure is the focused image's kurtosis. It also peaks at the bright spot on a round object's axis. That
misleads an autofocus, but serves here: any plane in which the field is sparse helps to fill it in.
"""

import numpy as np

from recon_server.cs.arrays import Array, energy
from recon_server.mwi.reconstruction.aperture import Aperture
from recon_server.mwi.reconstruction.focusing import each_frequency
from recon_server.mwi.reconstruction.sharpness import ladder, refined
from recon_server.mwi.reconstruction.spectrum import Smoother, dct, idct

_LEAST_KURTOSIS = 3.0  # speckle has 2
_MOST_DEPTHS = 120
_FARTHEST_WIDTHS = 2  # beyond this a point's image is too wide to count as sparse
_GROWTH = 0.04  # of the depth, since the depth of focus grows with it
_MARGIN = 16  # pixels of padding
_WEAKEST_POWER = 1e-3  # of the mean: flattening raises no part of the spectrum that is weaker


def scatterer_depths(field: Array, aperture: Aperture) -> list[float]:
    """Sparsest first. `field` is (frequency, y, x)."""
    depths = ladder(0, _FARTHEST_WIDTHS * aperture.width_mm, aperture.wavelength_mm / 2, _GROWTH)[
        :_MOST_DEPTHS
    ]
    stacks = each_frequency(_flattened(field, aperture), aperture, depths, aperture.padded(_MARGIN))
    powers = (energy(images.sum(axis=0)).astype(float) for images in stacks)
    kurtosis = np.array([np.mean(power**2) / (power.mean() ** 2 or 1) for power in powers])
    middle = kurtosis[1:-1]
    is_peak = (middle > kurtosis[:-2]) & (middle >= kurtosis[2:]) & (middle > _LEAST_KURTOSIS)
    places = sorted((1 + np.flatnonzero(is_peak)).tolist(), key=lambda place: -kurtosis[place])
    return [refined(depths, np.log(kurtosis + 1e-9), place) for place in places]


def _flattened(field: Array, aperture: Aperture) -> Array:
    """With an even spectrum, or else broad reflections and line offsets would outweigh the detail."""
    coefficients = dct(field)
    coefficients[:, 0, 0] = 0
    coefficients /= np.abs(coefficients).max() or 1
    power = Smoother(aperture.shape)(energy(coefficients).mean(axis=0))
    return idct(coefficients / np.sqrt(power + _WEAKEST_POWER * power.mean() + 1e-20))
