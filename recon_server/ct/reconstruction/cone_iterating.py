"""A volume by penalised least squares, with the slices' rules for the weights and a prior across slices."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import count

import numpy as np

from recon_server import cs
from recon_server.cs.arrays import Array
from recon_server.cs.transforms.volume_variation import VolumeVariation
from recon_server.ct.reconstruction import iterating, prior
from recon_server.ct.reconstruction.cone import ConeBeam
from recon_server.ct.reconstruction.cone_contour import Extent
from recon_server.ct.reconstruction.cone_views import Views
from recon_server.ct.settings import PRIOR, CtSettings

_USUAL_ITERATIONS = 100
_WAVELET_THRESHOLD = 5.0
_WEIGHT = 1.0
_STEPS = 2


class VolumePrior(VolumeVariation):
    """Wiener shrinkage of each slice's undecimated Haar bands, then total variation in three dimensions."""

    def __init__(
        self, shape: tuple[int, ...], thickness: float, settings: CtSettings, boosts: Iterable[float]
    ) -> None:
        super().__init__(thickness, _STEPS)
        self._wavelet = cs.UndecimatedWavelet(shape, settings.wavelet or "haar", settings.levels or 2)
        self._smooth, self._boosts = np.empty(shape, np.float32), iter(boosts)

    def shrink(self, x: Array, rule: cs.Shrinkage, threshold: float, out: Array | None = None) -> Array:
        smooth = (
            self._wavelet.shrink(x, cs.Shrinkage("wiener"), _WAVELET_THRESHOLD * threshold, self._smooth)
            if _WAVELET_THRESHOLD
            else x
        )
        return super().shrink(smooth, rule, threshold * next(self._boosts, 1.0), out)


def solve(
    views: Views, extent: Extent, settings: CtSettings, disagreement: float, carry_on: Callable[[float], bool]
) -> cs.Result:
    """`carry_on` is told about how much is done."""
    operator, gain = _model(views, extent)
    noise = operator.image_noise(views.noise.typical * views.noise.correlation)
    problem = cs.Problem(
        operator, operator.measurements(views.values), noise, None, extent.support, settings.nonnegative
    )
    if settings.solver == "auto":
        settings = settings.with_defaults(transform=PRIOR)
    transform: cs.Transform | None = None
    if settings.transform == PRIOR:
        weight = _WEIGHT * prior.weight_for(problem.relative_noise, gain, disagreement, views.geometry.fan)
        settings, boosts = prior.schedule(settings, weight, views.geometry.fan.has_wedge)
        transform = VolumePrior(operator.shape, views.geometry.aspect, settings, boosts)
    elif settings.transform == "tv":
        transform = VolumeVariation(views.geometry.aspect)

    steps = (step / (settings.iterations or _USUAL_ITERATIONS) for step in count(1))
    result = cs.solve(problem, settings, transform=transform, cancelled=lambda: not carry_on(next(steps)))
    del transform  # its dual is three volumes
    if settings.transform == PRIOR and result.stopped != "cancelled":
        result = replace(result, image=iterating.with_levels_restored(result.image, problem, operator))
    return replace(result, parameters=result.parameters | ({"rays": "weighted"} if gain > 1 else {}))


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
