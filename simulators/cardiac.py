"""A torso with a beating heart, in the short axis, after the idea of MRXCAT (Wissmann et al. 2014)."""

from dataclasses import dataclass

import numpy as np

from recon_server.simulators import tissues
from recon_server.simulators.ellipses import Ellipse
from recon_server.simulators.simulation import Array

_LV_X, _LV_Y = 0.14, 0.06
_DIASTOLIC_RADIUS, _DIASTOLIC_WALL, _PAPILLARY_RADIUS = 0.175, 0.055, 0.026
_END_SYSTOLE = 1 / 3
_BREATH_SHIFT = 0.05


@dataclass(frozen=True)
class Torso:
    """The left ventricle's blood area falls by `ejection_fraction`, while its muscle keeps its area."""

    ejection_fraction: float = 0.6
    tr_ms: float = 3.0

    def __call__(self, x: Array, y: Array, z: float, cycle: float, breath: float) -> Array:
        """`cycle` runs from 0 to 1 from end-diastole; `breath` from 0 to 1 from expiration."""
        image = np.zeros(np.broadcast(x, y).shape, np.float32)

        def draw(tissue: tissues.Tissue, *outline: float, lift: float = 0.0) -> None:
            signal = tissue.bssfp(self.tr_ms) / tissues.BLOOD.bssfp(self.tr_ms)
            image[Ellipse(1, *outline).covers(x, y - lift)] = signal

        chest, lift = 0.3 * _BREATH_SHIFT * breath, -_BREATH_SHIFT * breath
        draw(tissues.FAT, 0.9, 0.68 + chest, 0, chest)
        draw(tissues.MUSCLE, 0.85, 0.63 + chest, 0, chest)
        for angle in np.radians(np.arange(20, 360, 40)):
            draw(
                tissues.MARROW,
                0.045,
                0.02,
                0.79 * np.cos(angle),
                0.575 * np.sin(angle),
                np.degrees(angle) + 90,
            )
        for side in (-1, 1):
            draw(tissues.LUNG, 0.31, 0.44, side * 0.4, 0.02, side * 8)
            for vessel_x, vessel_y, radius in ((0.56, 0.16, 0.012), (0.6, -0.05, 0.016), (0.48, 0.3, 0.009)):
                draw(tissues.BLOOD, radius, radius, side * vessel_x, vessel_y, lift=lift)
        draw(tissues.LIVER, 0.28, 0.15, -0.36, -0.27, -20, lift=lift)
        draw(tissues.BONE, 0.1, 0.09, 0, -0.47)
        draw(tissues.MARROW, 0.08, 0.07, 0, -0.47)
        squeeze = contraction(cycle)
        draw(tissues.BLOOD, 0.052 + 0.004 * squeeze, 0.052 + 0.004 * squeeze, 0.17, -0.35)

        taper = 1 - 0.4 * z**2
        papillary = taper * _PAPILLARY_RADIUS
        blood = ((taper * _DIASTOLIC_RADIUS) ** 2 - 2 * papillary**2) * (1 - self.ejection_fraction * squeeze)
        inner = (blood + 2 * papillary**2) ** 0.5
        outer = (inner**2 + taper**2 * _DIASTOLIC_WALL * (2 * _DIASTOLIC_RADIUS + _DIASTOLIC_WALL)) ** 0.5
        width, height = taper * (0.24 - 0.06 * squeeze), taper * (0.23 - 0.06 * squeeze)
        right = (_LV_X - taper * (0.17 - 0.02 * squeeze), _LV_Y + 0.06, 20)
        draw(tissues.FAT, width + 0.035, height + 0.035, *right, lift=lift)
        draw(tissues.MYOCARDIUM, width + 0.02, height + 0.02, *right, lift=lift)
        draw(tissues.BLOOD, width, height, *right, lift=lift)
        draw(tissues.MYOCARDIUM, outer, outer, _LV_X, _LV_Y, lift=lift)
        draw(tissues.BLOOD, inner, inner, _LV_X, _LV_Y, lift=lift)
        for angle in np.radians(np.array([25, -75]) + 8 * squeeze):
            place = max(inner - 1.3 * papillary, papillary) * np.array([np.cos(angle), np.sin(angle)])
            draw(tissues.MYOCARDIUM, papillary, papillary, _LV_X + place[0], _LV_Y + place[1], lift=lift)
        return image


def contraction(cycle: float) -> float:
    """0 at end-diastole and 1 at end-systole: ejection, early filling, a pause, and the atrial kick."""
    knots, values = [0, _END_SYSTOLE, 0.62, 0.82, 1], [0, 1, 0.22, 0.18, 0]
    index, fraction = divmod(float(np.interp(cycle % 1, knots, range(len(knots)))), 1)
    start, stop = values[int(index)], values[min(int(index) + 1, len(values) - 1)]
    return float(start + (stop - start) * (1 - np.cos(np.pi * fraction)) / 2)


def measure_ejection_fraction(frames: Array) -> float:
    """From the area of the left ventricle's blood in frames (phase, y, x) of the torso's middle slice."""
    from scipy import ndimage

    zoom = 3
    size = frames.shape[-1]
    row, column = (round(size / 2 * (1 + offset)) for offset in (-_LV_Y, _LV_X))
    reach = round(size / 2 * (_DIASTOLIC_RADIUS + _DIASTOLIC_WALL))
    areas = []
    for frame in frames[:, row - reach : row + reach + 1, column - reach : column + reach + 1]:
        fine, middle = ndimage.zoom(frame, zoom, order=1), (2 * reach + 1) * zoom // 2
        blood = np.median(fine[middle - 2 * zoom : middle + 2 * zoom, middle - 2 * zoom : middle + 2 * zoom])
        edge = blood * (1 + tissues.MYOCARDIUM.bssfp(3) / tissues.BLOOD.bssfp(3)) / 2
        regions = ndimage.label(fine > edge)[0]
        areas.append(np.count_nonzero(regions == regions[middle, middle]))
    return float(1 - min(areas) / max(areas))
