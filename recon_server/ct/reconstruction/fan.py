"""The flat-detector fan beam, ray by ray (Joseph 1982)."""

import math

import numpy as np
import scipy.fft

from recon_server.cs.arrays import Array
from recon_server.cs.kernels import cores
from recon_server.cs.kernels.jit import inline, kernel
from recon_server.ct.reconstruction.geometry import TURN, Geometry, Grid
from recon_server.ct.reconstruction.model import Projector, padded_length, ramp

_BAND = 16  # image lines that stay in cache while every ray crosses them
_BORDER = _BAND + 2  # zeros beside the image, which spare the kernels a test at each step
_BITS = 16  # places are fixed-point numbers


class _Sweep:
    """The rays that cross each line of an image once: ray i meets line k at start[i] + k · slope[i]."""

    def __init__(self, chosen: Array, start: Array, slope: Array, support: Array) -> None:
        self._lines, width = support.shape
        self.rays = np.flatnonzero(chosen)
        self._length = np.hypot(1, slope).astype(np.float32)
        self._path = np.stack([start + _BORDER, slope]) * (1 << _BITS)
        # For each band of lines, the stretch outside which a ray meets nothing.
        used = np.logical_or.reduceat(support > 0, np.arange(0, self._lines, _BAND))
        stretch = np.stack([used.argmax(1) - 1, width - used[:, ::-1].argmax(1)], 1)
        self._stretch = (stretch.astype(np.int64) + _BORDER) << _BITS
        self._padded = (len(used), _BAND, (width + 2 * _BORDER) | 1)

    def _inside(self, padded: Array, width: int) -> Array:
        return padded.reshape(-1, padded.shape[2])[: self._lines, _BORDER : _BORDER + width]

    def project(self, image: Array) -> Array:
        padded, sums = np.zeros(self._padded, np.float32), np.zeros(len(self.rays), np.float32)
        self._inside(padded, image.shape[1])[...] = image
        cores.share(_project, len(sums), padded, self._path, self._stretch, sums)
        integrals: Array = sums * self._length
        return integrals

    def spread(self, values: Array, width: int) -> Array:
        padded = np.zeros(self._padded, np.float32)
        cores.share(_spread, len(padded), padded, self._path, self._stretch, values * self._length)
        return self._inside(padded, width)


@inline
def _crossing(path: Array, stretch: Array, band: int, ray: int, pitch: int) -> tuple[int, int]:
    """A ray's first place in a band's flat array and its step; the step is 0 if it misses the stretch."""
    place, slope = int(path[0, ray] + band * _BAND * path[1, ray]), int(path[1, ray])
    end = place + (_BAND - 1) * slope
    meets = max(place, end) > stretch[band, 0] and min(place, end) < stretch[band, 1]
    return place, (slope + (pitch << _BITS)) * meets


@kernel
def _project(
    part: int, first: int, stop: int, image: Array, path: Array, stretch: Array, sums: Array
) -> None:
    unit = np.float32(1 / (1 << _BITS))
    for band in range(len(image)):
        lines = image[band].reshape(-1)
        for ray in range(first, stop):
            place, step = _crossing(path, stretch, band, ray, image.shape[2])
            if step:
                whole = rise = np.float32(0)
                for _ in range(_BAND):
                    at = np.uint64(place >> _BITS)
                    whole += lines[at]
                    rise += np.float32(place & (1 << _BITS) - 1) * (lines[at + np.uint64(1)] - lines[at])
                    place += step
                sums[ray] += whole + unit * rise


@kernel
def _spread(
    part: int, first: int, stop: int, image: Array, path: Array, stretch: Array, values: Array
) -> None:
    unit = np.float32(1 / (1 << _BITS))
    for band in range(first, stop):
        lines = image[band].reshape(-1)
        for ray in range(len(values)):
            place, step = _crossing(path, stretch, band, ray, image.shape[2])
            if step:
                value = values[ray]
                for _ in range(_BAND):
                    at = np.uint64(place >> _BITS)
                    right = np.float32(place & (1 << _BITS) - 1) * (unit * value)
                    lines[at] += value - right
                    lines[at + np.uint64(1)] += right
                    place += step


class FanBeam(Projector):
    """The data are the filtered views, padded with the filter's tails."""

    def __init__(self, geometry: Geometry, grid: Grid, support: Array) -> None:
        super().__init__(geometry, grid, support)
        self._root = np.sqrt(self.weights).astype(np.float32)
        normal, distance = (values.ravel() for values in geometry.lines(geometry.offsets[None]))
        cos, sin = np.cos(normal), np.sin(normal)
        # The ray is column · cos − row · sin = reach.
        reach = distance + grid.axis_column * cos - grid.axis_row * sin
        steep = np.abs(cos) >= np.abs(sin)
        self._down = _Sweep(steep, reach[steep] / cos[steep], sin[steep] / cos[steep], support)
        self._across = _Sweep(~steep, -reach[~steep] / sin[~steep], cos[~steep] / sin[~steep], support.T)

    @staticmethod
    def fbp(sinogram: Array, geometry: Geometry, grid: Grid) -> Array:
        """Weighted filtered back-projection (Kak and Slaney 1988, 3.4.2), for any arc."""
        fan = np.arctan(geometry.offsets / geometry.source)
        weighted = sinogram * np.cos(fan) * _redundancy(geometry, fan) * geometry.shares(TURN)[:, None]
        # The filter's tails count where the axis is off the middle, and the nearer end cuts the field.
        margin = math.ceil(2 * geometry.reach) - geometry.columns + 2
        wide = Geometry(geometry.angles, geometry.columns + 2 * margin, geometry.center + margin)
        views = _filtered(np.pad(weighted, ((0, 0), (margin, margin))), ramp(padded_length(wide)))
        image = np.zeros(grid.shape, np.float32)
        arrays = (views[:, : wide.columns], np.cos(geometry.angles), np.sin(geometry.angles), grid.x, grid.y)
        singles = [np.ascontiguousarray(array, np.float32) for array in arrays]
        cores.share(
            _smear, len(image), image, *singles, np.float32(wide.center), np.float32(1 / geometry.source)
        )
        return image

    def sinogram(self, y: Array) -> Array:
        return _filtered(y, 1 / self._root)[:, : self.geometry.columns]

    def measurements(self, sinogram: Array) -> Array:
        return _filtered(sinogram.astype(np.float32), self._root)

    def forward(self, x: Array) -> Array:
        x = x * self.support
        sinogram = np.empty((len(self.geometry.angles), self.geometry.columns), np.float32)
        for sweep, image in ((self._down, x), (self._across, x.T)):
            sinogram.reshape(-1)[sweep.rays] = sweep.project(image)
        return self.measurements(sinogram)

    def adjoint(self, y: Array) -> Array:
        values = _filtered(y.astype(np.float32, copy=False), self._root)[:, : self.geometry.columns].ravel()
        down = self._down.spread(values[self._down.rays], self.shape[1])
        across = self._across.spread(values[self._across.rays], self.shape[0])
        image: Array = np.multiply(down + across.T, self.support, order="C")
        return image


def _filtered(views: Array, response: Array) -> Array:
    length = 2 * (response.shape[-1] - 1)
    result: Array = scipy.fft.irfft(scipy.fft.rfft(views, length) * response, length)
    return result


def _redundancy(geometry: Geometry, fan: Array) -> Array | float:
    """Smooth weights that sum to 1 over the two measurements of a line."""
    if geometry.is_full_turn:
        return 0.5
    start, arc = geometry.angles[0] - geometry.step / 2, np.ptp(geometry.angles) + geometry.step

    def window(angles: Array) -> Array:
        along = (angles - start) % TURN
        rising: Array = np.sin(np.pi / 2 * np.clip(np.minimum(along, arc - along) / 0.3, 0, 1)) ** 2
        return rising

    own = window(geometry.angles[:, None])
    weights: Array = own / (own + window(geometry.angles[:, None] + np.pi - 2 * fan))
    return weights


@kernel
def _smear(
    part: int,
    first: int,
    stop: int,
    image: Array,
    views: Array,
    cos: Array,
    sin: Array,
    x: Array,
    y: Array,
    center: float,
    nearness: float,
) -> None:
    one, last = np.float32(1), np.float32(views.shape[1] - 2)
    for row in range(first, stop):
        line = image[row]
        for view in range(len(views)):
            c, s, values, height = cos[view], sin[view], views[view], y[row]
            for column in range(len(x)):
                gain = one / max(one + (height * c - x[column] * s) * nearness, np.float32(0.05))
                place = min(max((x[column] * c + height * s) * gain + center, np.float32(0)), last)
                at = np.uint32(place)
                left = values[at]
                line[column] += (
                    gain * gain * (left + (place - np.float32(at)) * (values[at + np.uint32(1)] - left))
                )
