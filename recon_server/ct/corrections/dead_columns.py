"""Columns that are stuck or erratic."""

from dataclasses import replace

import numpy as np

from recon_server.core.findings import Findings
from recon_server.cs.arrays import Array
from recon_server.ct.corrections.measures import filled, running_median, some_views
from recon_server.ct.corrections.sinogram import Recipe, Sinogram

_WIDEST_DEFECT = 3


def bridge(sinogram: Sinogram, recipe: Recipe, findings: Findings) -> Sinogram:
    if recipe.rings == "none":
        return sinogram
    defective = np.broadcast_to(defective_columns(sinogram.values), sinogram.values.shape)
    return replace(sinogram, values=filled(sinogram.values, defective))


def defective_columns(sinogram: Array) -> Array:
    """Marks the narrow runs of columns without which their surroundings are far smoother.

    The edge of an object that is centred on the axis also stays in one column, but bridging it leaves a kink.
    """
    views, columns = some_views(sinogram), sinogram.shape[1]
    bad = np.zeros(columns, bool)
    if columns < 16:
        return bad
    views = np.pad(views, ((0, 0), (8, 8)), "reflect")
    roughness = np.pad(np.abs(np.diff(views, 2, axis=1)).mean(axis=0), 1, "edge")
    suspect = roughness > 3 * running_median(roughness, 17) + 1e-4 * np.abs(views).max()
    for column in sorted(np.flatnonzero(suspect[8:-8]) + 8, key=lambda at: -roughness[at]):
        if bad[max(column - 9, 0) : column - 6].any():
            continue
        for width in range(1, _WIDEST_DEFECT + 1):
            starts = range(column - width + 1, column + 1)
            left, start = min((_left_after_bridging(views, start, width), start) for start in starts)
            if left < 0.25:
                bad[max(start - 8, 0) : start + width - 8] = True
                break
    return bad


def _left_after_bridging(views: Array, start: int, width: int) -> float:
    """The share of the roughness round some columns that remains when they are interpolated."""
    patch = views[:, start - 2 : start + width + 2].copy()
    before = np.abs(np.diff(patch, 2, axis=1)).mean()
    patch[:, 1:-1] = np.linspace(patch[:, 1], patch[:, -2], width + 2, axis=1)
    return float(np.abs(np.diff(patch, 2, axis=1)).mean() / before)
