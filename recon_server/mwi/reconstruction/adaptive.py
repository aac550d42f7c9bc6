"""Fills in a sparse raster under a DCT prior whose weights are learned from the raster itself.

The field is taken as a Gaussian part, with a variance for each DCT coefficient, plus detail that is sparse
where it is in focus. Douglas-Rachford splitting alternates between that prior and the measured points.
Its iterate behaves as the field plus white noise of a known power (as in vector AMP: Rangan, Schniter and
Fletcher 2019), so the variances can be read from it, and the thresholds from its residual.
Frequencies share the variances and the places of the detail.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import scipy.fft

from recon_server.cs.arrays import Array, energy, inner
from recon_server.mwi.corrections.raster import filled_from_nearest
from recon_server.mwi.reconstruction.focusing import Aperture, rotation
from recon_server.mwi.reconstruction.spectrum import Smoother, dct, idct

_RELAXATION = 1.7
_FIRST_LEARNING, _FIRST_DETAIL = 4, 8
_LEARNING_RATE = 0.4
_STRICTNESS = 6  # detail must have this many times the median power of the noise
_MARGIN = 16  # pixels beyond the aperture in which scatterers may lie
_BEAM = 0.7  # a small antenna's two-way pattern, as a power of the obliquity


def iterate(
    rasters: Array, measured: Array, aperture: Aperture, depths: Callable[[Array], Sequence[float]] | None
) -> Iterator[Array]:
    """Yields ever better fields (frequency, y, x), from `rasters` that are 0 where not `measured`.

    `depths` says where an early estimate comes into focus. In the near field there are none.
    """
    scale = np.sqrt(energy(rasters).sum(axis=(1, 2)) / measured.sum(axis=(1, 2)))[:, None, None]
    scale = np.where(scale > 0, scale, 1).astype(np.float32)
    data = rasters / scale
    noisy = filled_from_nearest(data, measured)
    prior = _Variances(measured)
    layers, step = None, 0
    while True:
        coefficients = dct(noisy - layers.field if layers else noisy)
        if step >= _FIRST_LEARNING and step % 2:
            prior.learn(coefficients)
        residual = idct(coefficients * prior.rejected)
        if depths and step == _FIRST_DETAIL and (sharp := depths((noisy - residual) * scale)):
            layers = _Scatterers(aperture, sharp)
        if layers:
            residual = layers.update(residual, prior.rejected)
        field = noisy - residual
        noisy += _RELAXATION * np.where(measured, data - field, -residual)
        step += 1
        yield field * scale


class _Variances:
    """`rejected` is one minus each coefficient's Wiener gain."""

    def __init__(self, measured: Array) -> None:
        rows, columns = measured.shape[1:]
        self._sampled, self._smooth = min(float(measured.mean()), 0.95), Smoother((rows, columns))
        # Missing whole lines alias across themselves only, so each wave along them has a noise of its own.
        whole = [measured.sum() >= 0.9 * measured.any(axis).sum() * measured.shape[axis] for axis in (2, 1)]
        self._aliased = whole.index(True) if sum(whole) == 1 and min(rows, columns) > 1 else None
        slope = 3
        if self._aliased is not None:  # lines show far less of the spectrum than scattered points do
            self._smooth, slope = Smoother((rows, columns), 0.55, (8, 3) if self._aliased else (3, 8)), 4
        radius = np.hypot(np.arange(rows)[:, None] / rows, np.arange(columns) / columns)
        self._set(((radius**2 + 0.05**2) ** (-slope / 2)).astype(np.float32))

    def learn(self, coefficients: Array) -> None:
        surprise = energy(coefficients).mean(axis=0) * self.rejected + 1e-20
        ratio = self._smooth(surprise / surprise.mean(self._aliased, keepdims=True))
        # Small steps, since a regular pattern's aliases look like signal at first.
        self._set(self._variances * np.clip(ratio, 0.5, 2) ** _LEARNING_RATE)

    def _set(self, variances: Array) -> None:
        """Scales them to a noise of 1, at which the filter has as many degrees of freedom as the data."""
        noise, factor = np.ones((1, 1), np.float32), 1e6
        while factor > 1.005:  # bisection of the logarithm
            freedom = (variances / (variances + noise)).mean(self._aliased, keepdims=True)
            noise = noise * np.where(freedom > self._sampled, factor, 1 / factor).astype(np.float32)
            factor **= 0.5
        self._variances = np.clip(variances / noise, 1e-9, 1e9)
        self.rejected: Array = 1 / (1 + self._variances)


def _shrink(image: Array, change: Array, shape: tuple[int, int]) -> Array:
    """Keeps of `image + change` the places whose neighbourhood stands out from the change's own noise."""
    sample = np.sort(energy(change[:, : shape[0] : 2, : shape[1] : 2]).mean(axis=0), axis=None)
    noise = sample[sample.size // 2]
    image = image + change
    power = energy(image).mean(axis=0)
    for axis in (0, 1):
        power = (power + np.roll(power, 1, axis) + np.roll(power, -1, axis)) / 3
    # A mean over frequencies scatters less, so a lower threshold rejects as much.
    threshold = noise * (1 + (_STRICTNESS - 1) / len(image) ** 0.5)
    kept: Array = image * (np.maximum(power - threshold, 0) / (power + 1e-30))
    return kept


class _Scatterers:
    """The detail, as sparse images in a few planes."""

    def __init__(self, aperture: Aperture, depths_mm: Sequence[float]) -> None:
        self._shape, self._padded = aperture.shape, aperture.padded(_MARGIN)
        obliquity = aperture.obliquity(self._padded)
        beam = (obliquity**_BEAM).astype(np.float32)
        self._lenses = [beam * rotation(obliquity * aperture.wavenumbers * depth) for depth in depths_mm]
        self._images = [np.zeros(beam.shape, np.complex64) for _ in depths_mm]
        self._passed = (aperture.obliquity() ** (2 * _BEAM)).max(axis=0)
        self._caution = len(depths_mm) ** 0.5
        self.field: Array = np.zeros((len(beam), *self._shape), np.complex64)

    def update(self, residual: Array, rejected: Array) -> Array:
        """One proximal gradient step, with backtracking. Returns what is then left of `residual`."""
        while True:
            curvature = max(float((self._passed * rejected).max()), 1e-3) * self._caution
            spectrum = scipy.fft.fft2(residual / curvature, self._padded)
            images = [
                _shrink(image, scipy.fft.ifft2(spectrum * lens, overwrite_x=True), self._shape)
                for image, lens in zip(self._images, self._lenses, strict=True)
            ]
            total = sum(
                scipy.fft.fft2(image) * lens.conj() for image, lens in zip(images, self._lenses, strict=True)
            )
            field = scipy.fft.ifft2(total, overwrite_x=True)[:, : self._shape[0], : self._shape[1]]
            explained = idct(dct(field - self.field) * rejected)
            moved = sum(energy(new - old).sum() for new, old in zip(images, self._images, strict=True))
            if not inner(field - self.field, explained) > curvature * moved > 0:
                break
            self._caution *= 2
        self._images, self.field = images, field
        left: Array = residual - explained
        return left
