"""Whether samples that share a position and a frequency are repeats, which differ only by noise."""

import numpy as np

from recon_server.cs.arrays import Array, energy
from recon_server.mwi.assembly.gathering import Samples, filled_from_nearest
from recon_server.mwi.corrections.raster import mean_of
from recon_server.mwi.reconstruction.spectrum import dct

_HARMLESS = 0.01  # of the raster's variance: drift of a tenth of the signal does not spoil a mean
_ABOVE_THE_NOISE = 8  # in variance; the noise of a raster with gaps is only known to a factor of about 3
_NOISE_QUANTILE = 0.25  # of the DCT's powers: a raster's weakest waves hold only noise
_ALIKE, _SIGMAS = 0.25, 4  # how well neighbours' differences must correlate, and how surely
_FEWEST_POINTS = 64  # fewer show neither noise nor pattern, and repeats must then agree as a usable scan's do
_UNUSABLE = 0.25  # of the raster's variance


def disagreement(samples: Samples) -> float | None:
    """The scatter among the repeats, as a share of the signal's RMS, if it is more than noise."""
    counts = samples.counts
    if counts.max() <= 1:
        return None
    means, measured = samples.means(), counts > 0
    scatter = energy(samples.values - means.ravel()[samples.cells]).sum() / (counts.sum() - measured.sum())
    scanned = measured.any(axis=(1, 2))
    means, measured = means[scanned], measured[scanned]
    variance = energy(means - mean_of(means, measured)).mean(where=measured)
    if scatter <= _HARMLESS * variance + 1e-12 * energy(means).max():
        return None
    if measured.any(axis=0).sum() < _FEWEST_POINTS:
        disagrees = scatter > _UNUSABLE * variance
    else:
        noise = _noise_variance(means, measured) * counts[counts > 0].mean()
        disagrees = scatter > _ABOVE_THE_NOISE * noise or _differences_form_a_pattern(samples)
    return float(np.sqrt(scatter / (scatter + variance))) if disagrees else None


def _noise_variance(means: Array, measured: Array) -> float:
    """Of the measured points. Copying them into the gaps keeps only their share of it in the finest waves."""
    power = energy(dct(filled_from_nearest(means, measured)))
    return float(np.quantile(power, _NOISE_QUANTILE) / -np.log1p(-_NOISE_QUANTILE) / measured.mean())


def _differences_form_a_pattern(samples: Samples) -> bool:
    """Noise differs from point to point. Two heights, sides or polarisations differ alike at neighbours."""
    order = np.argsort(samples.cells, kind="stable")
    cells, first, counts = np.unique(samples.cells[order], return_index=True, return_counts=True)
    differences = np.zeros(samples.counts.shape, complex)
    differences.flat[cells] = samples.values[order[first]] - samples.values[order[first + counts - 1]]
    turns = differences / (np.abs(differences) + 1e-300)
    for products in (turns[:, 1:] * turns[:, :-1].conj(), turns[:, :, 1:] * turns[:, :, :-1].conj()):
        pairs = np.count_nonzero(products)
        # Squares do not care which repeat came first. They show nothing where all differences are parallel.
        squares = (products**2).sum() - pairs * abs((turns**2).sum() / max(np.count_nonzero(turns), 1)) ** 2
        if max(abs(products.sum()), abs(squares)) > max(_ALIKE * pairs, _SIGMAS * pairs**0.5):
            return True
    return False
