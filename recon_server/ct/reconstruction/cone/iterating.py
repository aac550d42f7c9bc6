"""A volume by penalised least squares, with the slices' ray weights, and a prior across slices."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import count

import numpy as np

from recon_server import cs
from recon_server.cs.arrays import Array
from recon_server.cs.transforms.volume_variation import VolumeVariation
from recon_server.ct.reconstruction import iterating, prior
from recon_server.ct.reconstruction.cone.contour import Extent
from recon_server.ct.reconstruction.cone.operator import ConeBeam
from recon_server.ct.reconstruction.cone.views import Views
from recon_server.ct.settings import PRIOR, CtSettings

# Chosen on the head volume and the simulator of benchmarks/ct_cone.py, at 30 and 60 views and two doses.
_WAVELET_THRESHOLD = 5.0  # in units of total variation's; 0 and 15 each lose under 1 dB
_LEAST_WEIGHT = 0.0003  # of the bright level
_WEIGHT_PER_ALIASING, _WEIGHT_PER_NOISE = 0.045, 0.18
_TEXTURE = (
    0.06  # of the bright level. Less noise than this gets a lower weight still, which spares real texture
)
_MOST_SOFTENING = 1 / 12  # what each neighbour gives to a ray
_SHARP = 0.35  # the aliasing over the views' slope, at which half of that is used
_DUAL_STEPS = 2  # of total variation, in each iteration
_USUAL_ITERATIONS = 60  # for progress


class VolumePrior(VolumeVariation):
    """Wiener shrinkage of each slice's undecimated Haar bands, then total variation in three dimensions."""

    def __init__(
        self, shape: tuple[int, ...], thickness: float, settings: CtSettings, boosts: Iterable[float]
    ) -> None:
        super().__init__(thickness, _DUAL_STEPS)
        self._wavelet = cs.UndecimatedWavelet(shape, settings.wavelet or "haar", settings.levels or 2)
        self._smooth, self._boosts = np.empty(shape, np.float32), iter(boosts)

    def shrink(self, x: Array, rule: cs.Shrinkage, threshold: float, out: Array | None = None) -> Array:
        self._wavelet.shrink(x, cs.Shrinkage("wiener"), _WAVELET_THRESHOLD * threshold, self._smooth)
        return super().shrink(self._smooth, rule, threshold * next(self._boosts, 1.0), out)


def solve(views: Views, extent: Extent, settings: CtSettings, carry_on: Callable[[float], bool]) -> cs.Result:
    """`carry_on` is told about how much is done."""
    operator, gain = _model(views, extent)
    aliasing, sharpness = _aliasing(views)
    data = operator.measurements(_softened(views.values, _MOST_SOFTENING / (1 + (_SHARP / sharpness) ** 4)))
    noise = views.noise.typical * views.noise.correlation
    problem = cs.Problem(
        operator, data, operator.image_noise(noise), None, extent.support, settings.nonnegative
    )
    if settings.solver == "auto":
        settings = settings.with_defaults(transform=PRIOR)
    transform: cs.Transform | None = None
    if settings.transform == PRIOR:
        weight = _weight_for(
            problem.relative_noise,
            operator.image_noise(aliasing) / (problem.lipschitz**0.5 * problem.scale),
            gain,
        )
        settings, boosts = prior.schedule(settings, weight, views.geometry.fan.has_wedge)
        transform = VolumePrior(operator.shape, views.geometry.aspect, settings, boosts)
    elif settings.transform == "tv":
        transform = VolumeVariation(views.geometry.aspect)
    shares = (step / max(settings.iterations or _USUAL_ITERATIONS, step + 1) for step in count(1))
    result = cs.solve(problem, settings, transform=transform, cancelled=lambda: not carry_on(next(shares)))
    del transform  # it holds four volumes
    if settings.transform == PRIOR and result.stopped != "cancelled":
        result = replace(result, image=iterating.with_levels_restored(result.image, problem, operator))
    return replace(result, parameters=result.parameters | ({"rays": "weighted"} if gain > 1 else {}))


def _weight_for(noise: float, aliasing: float, gain: float) -> float:
    """All are relative to the bright level. `gain` is as for `prior.weight_for`."""
    noise, aliasing = noise * gain**0.5, aliasing * gain**0.5
    for_noise = _WEIGHT_PER_NOISE * noise * min(noise / _TEXTURE, 1)
    return math.hypot(_LEAST_WEIGHT, for_noise, _WEIGHT_PER_ALIASING * aliasing) / gain


def _model(views: Views, extent: Extent) -> tuple[ConeBeam, float]:
    """The operator, and its greatest ray weight."""
    weights, least_step = np.ones((1, 1, 1), np.float32), 0.0
    if iterating.is_uneven(views.noise):
        rows = [iterating.ray_weights(row, views.noise) for row in views.values.swapaxes(0, 1)]
        weights, least_step = np.stack(rows, axis=1, dtype=np.float32), iterating.NOISY_STEP
    gain = float(weights.max())
    if views.is_offset:  # where the object passes the nearer end, the filter would make much of that edge
        weights = weights * np.minimum(2 * views.redundancy[:, None], 1)
    return ConeBeam(
        views.geometry, extent.grid, extent.slices, extent.support, views.redundancy, weights, least_step
    ), gain


def _aliasing(views: Views) -> tuple[float, float]:
    """The views' detail at the scale of one column, beyond their noise, as a deviation and over their slope.

    Voxels cannot cast such detail, so it misleads a solver as noise does. A detector that blurs has none.
    """
    some, noise = views.values[:: -(-len(views.values) // 8)].astype(float), views.noise
    variance = float(np.mean(noise.air * np.exp(noise.growth * np.clip(some, 0, noise.highest))))
    # White noise has a variance 2 and 20 times its own in these differences.
    slope, detail = (
        math.sqrt(max(float(np.mean(np.diff(some, order) ** 2)) / gain - variance, 1e-30))
        for order, gain in ((1, 2), (3, 20))
    )
    return detail, min(max(detail / slope, 1e-3), 1.0)


def _softened(views: Array, share: float) -> Array:
    """A voxel's shadow is blurred by the voxel's own width. To fit a sharper edge, a solver would ring."""
    from scipy.ndimage import convolve1d

    for axis in (1, 2):
        views = convolve1d(views, [share, 1 - 2 * share, share], axis=axis, mode="nearest")
    return views
