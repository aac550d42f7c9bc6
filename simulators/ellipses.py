"""Phantoms made of ellipses, on the square from -1 to 1."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from recon_server.simulators.simulation import Array


class Ellipse(NamedTuple):
    """x runs to the right and y up; the tilt is anticlockwise. Values add where ellipses overlap."""

    value: float
    half_width: float
    half_height: float
    x: float = 0.0
    y: float = 0.0
    tilt_deg: float = 0.0

    def covers(self, x: Array, y: Array) -> Array:
        cos, sin = np.cos(np.radians(self.tilt_deg)), np.sin(np.radians(self.tilt_deg))
        along, across = (x - self.x) * cos + (y - self.y) * sin, (y - self.y) * cos - (x - self.x) * sin
        inside: Array = (along / self.half_width) ** 2 + (across / self.half_height) ** 2 <= 1
        return inside


# Shepp and Logan 1974, with the higher contrasts of Toft 1996.
SHEPP_LOGAN = (
    Ellipse(1.0, 0.69, 0.92),
    Ellipse(-0.8, 0.6624, 0.874, 0, -0.0184),
    Ellipse(-0.2, 0.11, 0.31, 0.22, 0, -18),
    Ellipse(-0.2, 0.16, 0.41, -0.22, 0, 18),
    Ellipse(0.1, 0.21, 0.25, 0, 0.35),
    Ellipse(0.1, 0.046, 0.046, 0, 0.1),
    Ellipse(0.1, 0.046, 0.046, 0, -0.1),
    Ellipse(0.1, 0.046, 0.023, -0.08, -0.605),
    Ellipse(0.1, 0.023, 0.023, 0, -0.606),
    Ellipse(0.1, 0.023, 0.046, 0.06, -0.605),
)


def paint(ellipses: Iterable[Ellipse], x: Array, y: Array) -> Array:
    return sum((e.value * e.covers(x, y) for e in ellipses), np.zeros(np.broadcast(x, y).shape))
