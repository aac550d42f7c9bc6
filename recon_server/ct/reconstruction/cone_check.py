"""Whether a finished slab explains its views, by the slices' rule: see `check`.

A few views are projected again, and compared in coarse patches. Only the rows whose rays stay within the
slab can be, so a thin slab far from the central row goes unchecked.
"""

from dataclasses import replace

import numpy as np

from recon_server.cs.arrays import Array
from recon_server.ct.reconstruction.choice import fbp_noise
from recon_server.ct.reconstruction.cone_geometry import within
from recon_server.ct.reconstruction.cone_rays import ConeRays
from recon_server.ct.reconstruction.cone_views import Views
from recon_server.ct.reconstruction.geometry import Grid

_MOST_VIEWS = 8
_PATCHES = 12  # across the detector, and as high as they are wide
_SIGNIFICANT = 5.0  # deviations of the noise, for one voxel
_NOISY = 2.0  # and for the mean square over all patches


def unexplained(
    volume: Array, grid: Grid, slices: range, views: Views, least_mean: float, ends_free: bool
) -> float:
    """The RMS difference beyond the noise, as a share of the views' RMS or of `least_mean`.

    With `ends_free` the rays meet nothing beyond the `slices`.
    """
    geometry, fan = views.geometry, views.geometry.fan
    crossed = {row: geometry.cone.slices_for(range(row, row + 1)) for row in geometry.rows}
    inside = [row for row, near in crossed.items() if ends_free or (near[0] in slices and near[-1] in slices)]
    if not inside:
        return 0.0
    rows, some = range(inside[0], inside[-1] + 1), slice(None, None, -(-len(fan.angles) // _MOST_VIEWS) | 1)
    few = replace(geometry, rows=rows, fan=replace(fan, angles=fan.angles[some]))
    # Negative mass is left out, since FDK can explain nearly anything with its help. Noise is let be.
    floor = -_SIGNIFICANT * fbp_noise(views.noise.typical, len(fan.angles))
    cast = ConeRays(few, grid, slices, grid.disc(fan.field_radius)).project(np.maximum(volume, floor))
    measured, side = views.values[some, within(rows, geometry.rows)], max(fan.columns // _PATCHES, 1)
    difference, level = (np.sqrt(np.mean(_patches(one, side) ** 2)) for one in (cast - measured, measured))
    noise = views.noise.typical * views.noise.correlation / np.sqrt(side * min(side, len(rows)))
    return float(max(difference**2 - (_NOISY * noise) ** 2, 0) ** 0.5 / max(level, least_mean, 1e-30))


def _patches(views: Array, side: int) -> Array:
    for axis in (1, 2):
        parts = np.array_split(views, max(views.shape[axis] // side, 1), axis)
        views = np.stack([part.mean(axis) for part in parts], axis)
    return views
