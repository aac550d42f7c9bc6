"""What lies below the probe: flat, lossless layers, parallel to the raster."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from recon_server.cs.arrays import Array
from recon_server.mwi.settings import MwiSettings


@dataclass(frozen=True)
class Medium:
    """Each layer's top, as a depth below the probe, and its relative permittivity. The last has no bottom."""

    tops_mm: tuple[float, ...] = (0.0,)
    permittivities: tuple[float, ...] = (1.0,)

    @classmethod
    def of(cls, settings: MwiSettings) -> Self:
        materials = [*settings.permittivity, 1.0][: len(settings.layers_mm) + 1]  # air behind a last slab
        thicknesses = list(settings.layers_mm)
        if settings.air_gap_mm:
            materials, thicknesses = [1.0, *materials], [settings.air_gap_mm, *thicknesses]
        return cls(tuple(np.cumsum([0.0, *thicknesses]).tolist()), tuple(materials))

    @property
    def is_air(self) -> bool:
        return set(self.permittivities) == {1.0}

    @property
    def indices(self) -> Array:
        """The layers' refractive indices."""
        indices: Array = np.sqrt(self.permittivities)
        return indices

    def layer_at(self, depth_mm: float) -> int:
        """A boundary counts to the layer above it."""
        return max(int(np.searchsorted(self.tops_mm, depth_mm)) - 1, 0)

    def crossed_mm(self, depth_mm: float) -> list[float]:
        """How much of each layer lies above a depth, down to the layer that holds it."""
        return [float(mm) for mm in np.diff([*self.tops_mm[: self.layer_at(depth_mm) + 1], depth_mm])]

    def range_mm(self, depth_mm: float) -> float:
        """The distance in air from which an echo would come back as late."""
        return float(
            sum(mm * index for mm, index in zip(self.crossed_mm(depth_mm), self.indices, strict=False))
        )

    def apparent_mm(self, depth_mm: float) -> float:
        """The distance in air from which a wavefront would be as curved. Never quite 0."""
        crossed = zip(self.crossed_mm(depth_mm), self.indices, strict=False)
        return max(float(sum(mm / index for mm, index in crossed)), 1e-6)

    def depth_at(self, range_mm: float) -> float:
        """The inverse of `range_mm`."""
        ranges = [self.range_mm(top) for top in self.tops_mm]
        layer = max(int(np.searchsorted(ranges, range_mm)) - 1, 0)
        return float(self.tops_mm[layer] + (range_mm - ranges[layer]) / self.indices[layer])
