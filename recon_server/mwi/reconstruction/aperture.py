"""The raster as a sum of plane waves, and the phase that each gathers on its way to a depth and back.

A probe that both sends and receives sees exp(-j2kR), so in a layer of permittivity ε a wave has
k_z = √(4k²ε - k_x² - k_y²) (Sheen, McMakin and Hall 2001). k_x and k_y are the same in every flat layer,
which is Snell's law, so the phase at a depth is the sum of k_z times thickness over the layers above it.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import scipy.fft

from recon_server.cs.arrays import Array
from recon_server.mwi.reconstruction.medium import Medium

LIGHT_MM_GHZ = 299.792458  # which is also millimetres a nanosecond


@dataclass(frozen=True)
class Aperture:
    """`spacing_mm` is between rows, then between columns. The frequencies rise."""

    shape: tuple[int, int]
    spacing_mm: tuple[float, float]
    frequencies_ghz: Array
    medium: Medium = field(default_factory=Medium)

    def at(self, frequencies: slice) -> Self:
        return replace(self, frequencies_ghz=self.frequencies_ghz[frequencies])

    def padded(self, margin: int | None = None) -> tuple[int, int]:
        """An FFT's shape, by default twice the raster's: else one edge would be focused at the other.

        A line scan stays one line, as if the scene did not vary across it.
        """
        rows, columns = (scipy.fft.next_fast_len(n + (margin or n)) if n > 1 else 1 for n in self.shape)
        return rows, columns

    @property
    def width_mm(self) -> float:
        return float(max(np.multiply(self.shape, self.spacing_mm)))

    def cells_across(self, depth_mm: float) -> float:
        """How many points the raster resolves across its own width at a depth. Few show little curvature."""
        sides = self._sides_mm
        wavelength = LIGHT_MM_GHZ / float(self.frequencies_ghz.mean())
        return float(2 * sides.prod() ** (2 / len(sides)) / (wavelength * self.medium.apparent_mm(depth_mm)))

    def point_energy(self, depth_mm: float) -> float:
        """The share of all plane waves that the raster catches from a point below its middle.

        That is its solid angle, less what goes with the raster's mean: much of a far point's flat echo.
        """
        distance, sides = self.medium.apparent_mm(depth_mm), self._sides_mm
        across = np.outer(sides, np.linspace(-0.5, 0.5, 129))
        flat = np.exp(1j * self.wavenumbers.mean() * np.hypot(across, distance)).mean(axis=1)
        solid_angle = np.prod(sides / np.hypot(sides, 2 * distance))
        return float(solid_angle * max(1 - abs(flat.prod()) ** 2, 1e-3))

    @property
    def _sides_mm(self) -> Array:
        sides = [count * step for count, step in zip(self.shape, self.spacing_mm, strict=True) if count > 1]
        return np.array(sides or self.spacing_mm)

    @property
    def wavelength_mm(self) -> float:
        """The shortest, in air."""
        return float(LIGHT_MM_GHZ / self.frequencies_ghz[-1])

    @property
    def range_cell_mm(self) -> float:
        """c / 2B: how far apart in air two echoes must be for the band to tell them apart."""
        band = float(np.ptp(self.frequencies_ghz))
        return LIGHT_MM_GHZ / (2 * band) if band else np.inf

    @property
    def unambiguous_mm(self) -> float:
        """c / 2Δf: the range in air after which a stepped sweep's echoes repeat."""
        steps = np.diff(self.frequencies_ghz)
        return LIGHT_MM_GHZ / (2 * float(np.median(steps))) if steps.size else np.inf

    @property
    def wavenumbers(self) -> Array:
        """2k in air, in radians a millimetre, as (frequency, 1, 1)."""
        return 4 * np.pi / LIGHT_MM_GHZ * self.frequencies_ghz[:, None, None]

    def lateral(self, shape: tuple[int, int] | None = None) -> Array:
        """k_x² + k_y² as (y, x), on an FFT of `shape` or else on the DCT."""
        k_y, k_x = (
            np.pi * np.arange(size) / size / step
            if shape is None
            else 2 * np.pi * scipy.fft.fftfreq(size, step)
            for size, step in zip(shape or self.shape, self.spacing_mm, strict=True)
        )
        squared: Array = k_y[:, None] ** 2 + k_x**2
        return squared

    def waves(self, shape: tuple[int, int] | None = None) -> "Waves":
        return Waves(self.lateral(shape), self.wavenumbers, self.medium)


class Waves:
    """Arrays have the shape to which `lateral` (k_x² + k_y²) and `wavenumbers` (2k in air) broadcast."""

    def __init__(self, lateral: Array, wavenumbers: Array, medium: Medium) -> None:
        self._medium = medium
        in_layers = [wavenumbers * index for index in medium.indices]
        cosines = [np.sqrt(np.maximum(1 - lateral / whole**2, 0)) for whole in in_layers]
        self.obliquity: Array = cosines[0]  # the cosine of a wave's angle at the probe; 0 if it is evanescent
        self.k_z: list[Array] = [cosine * whole for cosine, whole in zip(cosines, in_layers, strict=True)]

    def phase(self, depth_mm: float) -> Array:
        first, *deeper = (
            k_z * mm for k_z, mm in zip(self.k_z, self._medium.crossed_mm(depth_mm), strict=False)
        )
        total: Array = sum(deeper, first)
        return total

    def reach(self, depth_mm: float) -> Array:
        """Which waves travel that deep, being evanescent in no layer on the way."""
        thinnest = int(np.argmin(self._medium.permittivities[: self._medium.layer_at(depth_mm) + 1]))
        return self.k_z[thinnest] > 0

    def lens(self, depth_mm: float) -> Array:
        """The factor that focuses each wave at a depth."""
        factors: Array = rotation(self.phase(depth_mm)) * self.reach(depth_mm)
        return factors


def rotation(radians: Array) -> Array:
    """exp(j radians) in single precision, several times faster than `np.exp`."""
    wrapped = (radians - 2 * np.pi * np.rint(radians / (2 * np.pi))).astype(np.float32)
    result = np.empty(wrapped.shape, np.complex64)
    result.real, result.imag = np.cos(wrapped), np.sin(wrapped)
    return result
