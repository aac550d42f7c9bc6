"""At which range the frequencies agree on what is focused at a depth.

Focused at its own depth, an echo has one phase at every frequency. What slope is left is a distance: a
delay, or an error of the depth. It is far finer than a range cell, which only limits how near two echoes
may be.
"""

import numpy as np

from recon_server.cs.arrays import Array, energy
from recon_server.mwi.reconstruction import ranging
from recon_server.mwi.reconstruction.aperture import Aperture, rotation
from recon_server.mwi.reconstruction.focusing import each_frequency
from recon_server.mwi.reconstruction.sharpness import MARGIN, refined

_BRIGHTEST_PIXELS = 200
_AT_ONCE = 4  # frequencies, which then stay in the cache


def single_images(detail: Array, aperture: Aperture, depth_mm: float) -> Array:
    """Each frequency focused alone, as (frequency, y, x)."""
    groups = (slice(start, start + _AT_ONCE) for start in range(0, len(detail), _AT_ONCE))
    stacks = (
        each_frequency(detail[some], aperture.at(some), [depth_mm], aperture.padded(MARGIN))
        for some in groups
    )
    return np.concatenate([next(stack) for stack in stacks])


def excess_range(images: Array, aperture: Aperture) -> tuple[float, Array]:
    """How much farther than their depth the `single_images` place what is bright, and their sum there."""
    pixels = images.reshape(len(images), -1)
    brightest = pixels[:, np.argsort(energy(pixels).sum(axis=0))[-_BRIGHTEST_PIXELS:]]
    ranges = ranging.ranges_mm(aperture)
    peakedness = np.square(energy(ranging.compressed(brightest, aperture, ranges)), dtype=float).sum(axis=1)
    best, step = int(peakedness.argmax()), float(ranges[1])
    around = np.log(peakedness.take([best - 1, best, best + 1], mode="wrap") + 1e-300)
    excess_mm = float(ranges[best]) + refined([-step, 0, step], around, 1)
    if excess_mm > aperture.unambiguous_mm / 2:
        excess_mm -= aperture.unambiguous_mm
    return excess_mm, np.tensordot(rotation(aperture.wavenumbers.ravel() * excess_mm), images, 1)
