"""Phantoms made of ellipsoids, in the cube from -1 to 1, and their exact line integrals."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from recon_server.simulators.simulation import Array


class Ellipsoid(NamedTuple):
    """x runs to the right, y up and z along the axis; the tilt is about z. Values add where they overlap."""

    value: float
    half_width: float
    half_height: float
    half_length: float
    x: float = 0.0
    y: float = 0.0
    z: float = 0.0
    tilt_deg: float = 0.0

    @property
    def middle(self) -> Array:
        return np.array([self.x, self.y, self.z])

    @property
    def to_ball(self) -> Array:
        """The matrix that takes it, about its middle, to the unit ball."""
        cos, sin = np.cos(np.radians(self.tilt_deg)), np.sin(np.radians(self.tilt_deg))
        turn = np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])
        matrix: Array = turn / np.array([self.half_width, self.half_height, self.half_length])[:, None]
        return matrix


# The ellipses of Shepp and Logan with Toft's contrasts, each given a length and a place along the axis.
HEAD = (
    Ellipsoid(1.0, 0.69, 0.92, 0.81),
    Ellipsoid(-0.8, 0.6624, 0.874, 0.78, 0, -0.0184),
    Ellipsoid(-0.2, 0.11, 0.31, 0.22, 0.22, 0, 0, -18),
    Ellipsoid(-0.2, 0.16, 0.41, 0.28, -0.22, 0, 0, 18),
    Ellipsoid(0.1, 0.21, 0.25, 0.41, 0, 0.35, -0.15),
    Ellipsoid(0.1, 0.046, 0.046, 0.05, 0, 0.1, 0.25),
    Ellipsoid(0.1, 0.046, 0.046, 0.05, 0, -0.1, 0.25),
    Ellipsoid(0.1, 0.046, 0.023, 0.05, -0.08, -0.605),
    Ellipsoid(0.1, 0.023, 0.023, 0.02, 0, -0.606),
    Ellipsoid(0.1, 0.023, 0.046, 0.02, 0.06, -0.605),
)


def integrals(
    ellipsoids: Iterable[Ellipsoid], source: Array, frame: Array, across: Array, up: Array
) -> Array:
    """(up, across), along the rays from `source` with the headings `frame` @ (across, up, 1).

    Where an ellipsoid is the unit ball, the ray s + t h is inside it between the roots of a quadratic in t.
    """

    def form(matrix: Array, u: Array, v: Array) -> Array:
        (uu, uv, u1), (_, vv, v1), (_, _, one) = matrix
        values: Array = (
            (uu * u + 2 * u1) * u + ((vv * v + 2 * v1) * v + one)[:, None] + np.outer(2 * uv * v, u)
        )
        return values

    total = np.zeros((len(up), len(across)))
    for ellipsoid in ellipsoids:
        start, headings = ellipsoid.to_ball @ (source - ellipsoid.middle), ellipsoid.to_ball @ frame
        speed, approach = headings.T @ headings, start @ headings
        discriminant = np.outer(approach, approach) - (start @ start - 1) * speed
        rows, columns = _shadow(discriminant, across, up)
        u, v = across[columns], up[rows]
        chord = 2 * np.sqrt(np.maximum(form(discriminant, u, v), 0)) / form(speed, u, v)
        total[rows, columns] += ellipsoid.value * chord
    lengths: Array = total * np.sqrt(form(frame.T @ frame, across, up))
    return lengths


def _shadow(conic: Array, across: Array, up: Array) -> tuple[slice, ...]:
    """The rows and columns round an elliptic shadow, from the tangents that its dual conic gives."""
    if np.linalg.det(conic[:2, :2]) <= 0 or conic[0, 0] >= 0:
        return slice(None), slice(None)
    dual = np.linalg.inv(conic)
    dual /= dual[2, 2]
    middles, reaches = dual[2, :2], np.sqrt(np.maximum(dual[2, :2] ** 2 - np.diag(dual)[:2], 0))
    return tuple(
        slice(*np.searchsorted(places, [middles[axis] - reaches[axis], middles[axis] + reaches[axis]]))
        for axis, places in ((1, up), (0, across))
    )


def raster(ellipsoids: Iterable[Ellipsoid], size: int, heights: Array, thickness: float) -> Array:
    """(slice, y, x) on `size` pixels a side: exact along z, and the mean of 3 x 3 points across it."""
    axis = (2 * np.arange(3 * size) + 1) / (3 * size) - 1
    volume = np.zeros((len(heights), size, size), np.float32)
    for ellipsoid in ellipsoids:
        (a, b, _), (c, d, _), _ = ellipsoid.to_ball
        x, y = axis - ellipsoid.x, -axis[:, None] - ellipsoid.y
        reach = ellipsoid.half_length * np.sqrt(
            np.maximum(1 - (a * x + b * y) ** 2 - (c * x + d * y) ** 2, 0)
        )
        if not reach.any():
            continue
        rows, columns = (np.flatnonzero(reach.any(axis=other)) // 3 for other in (1, 0))
        top, bottom, left, right = rows[0], rows[-1] + 1, columns[0], columns[-1] + 1
        reach = reach[3 * top : 3 * bottom, 3 * left : 3 * right].astype(np.float32)
        for image, height in zip(volume, (heights - ellipsoid.z).tolist(), strict=True):
            if abs(height) < ellipsoid.half_length + thickness:
                inside = np.minimum(reach, height + thickness / 2) - np.maximum(
                    -reach, height - thickness / 2
                )
                np.maximum(inside, 0, out=inside)
                lines = inside[::3] + inside[1::3] + inside[2::3]
                sums = lines[:, ::3] + lines[:, 1::3] + lines[:, 2::3]
                image[top:bottom, left:right] += ellipsoid.value / (9 * thickness) * sums
    return volume
