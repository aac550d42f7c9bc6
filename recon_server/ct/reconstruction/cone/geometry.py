"""Where the rays of a circular cone beam run.

Seen along the axis they are the fan of `Geometry`. The source circles in the plane of `central_row`. Slice k
lies where row k meets the axis, so rows and slices share their numbers and their pitch. A point that is
magnified m times, compared with the axis, casts slice k on row central_row + m (k − central_row).
"""

import math
from dataclasses import dataclass

import numpy as np

from recon_server.cs.arrays import Array
from recon_server.ct.reconstruction.geometry import Geometry


@dataclass(frozen=True)
class Cone:
    """The lengths that decide which rows see which slices, in pixels. `radius` is the field's."""

    central_row: float
    source: float
    radius: float

    def rows_for(self, slices: range) -> range:
        """Every row that a ray through these slices lands on, whether or not the detector has it."""
        return self._scaled(slices, *(self.source / (self.source + side * self.radius) for side in (-1, 1)))

    def slices_for(self, rows: range) -> range:
        """Every slice that the rays to these rows pass through, inside the field."""
        return self._scaled(rows, *(1 + side * self.radius / self.source for side in (-1, 1)))

    def _scaled(self, numbers: range, *factors: float) -> range:
        edges = (numbers.start - 0.5 - self.central_row, numbers.stop - 0.5 - self.central_row)
        reached = [self.central_row + factor * edge for factor in factors for edge in edges]
        return range(math.floor(min(reached)), math.ceil(max(reached)) + 1)


@dataclass(frozen=True)
class ConeGeometry:
    """Of views (view, row, column) that hold the detector's `rows`. `aspect` is a row's pitch in pixels."""

    fan: Geometry
    rows: range
    central_row: float
    aspect: float = 1.0

    @property
    def cone(self) -> Cone:
        return Cone(self.central_row, self.fan.source, self.fan.field_radius)

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.fan.angles), len(self.rows), self.fan.columns

    @property
    def secants(self) -> Array:
        """Each ray's length (row, column) over the central ray's."""
        heights = (np.array(self.rows) - self.central_row) * self.aspect
        secants: Array = np.sqrt(1 + (heights[:, None] ** 2 + self.fan.offsets**2) / self.fan.source**2)
        return secants.astype(np.float32)


def overlap(one: range, other: range) -> range:
    return range(max(one.start, other.start), min(one.stop, other.stop))


def within(part: range, whole: range) -> slice:
    """Where `part` lies in an array that holds `whole`."""
    return slice(part.start - whole.start, part.stop - whole.start)
