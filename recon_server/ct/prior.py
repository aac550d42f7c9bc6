"""The prior and the iterations that `auto` uses where views are missing."""

import math
from collections.abc import Callable
from dataclasses import replace

from recon_server import cs
from recon_server.cs.arrays import Array
from recon_server.cs.transforms import TotalVariation
from recon_server.ct.settings import PRIOR, CtSettings

_WAVELET_THRESHOLD = 5.0  # in units of total variation's
_LEAST_WEIGHT, _WEIGHT_PER_NOISE = 0.0014, 0.23
_WEDGE_WEIGHT = 0.01


class TvWavelet(TotalVariation):
    """Wiener shrinkage of undecimated Haar bands, which keeps texture, then total variation, for edges."""

    def __init__(self, shape: tuple[int, ...], settings: CtSettings) -> None:
        super().__init__(4)
        self._wavelet = cs.UndecimatedWavelet(shape, settings.wavelet or "haar", settings.levels or 2)

    def shrink(self, x: Array, rule: cs.Shrinkage, threshold: float, out: Array | None = None) -> Array:
        smooth = self._wavelet.shrink(x, cs.Shrinkage("wiener"), _WAVELET_THRESHOLD * threshold)
        return super().shrink(smooth, rule, threshold, out)


def solve(
    problem: cs.Problem, settings: CtSettings, missing: float, cancelled: Callable[[], bool]
) -> cs.Result:
    """`missing` is the missing wedge in radians."""
    if settings.solver == "auto":
        settings = settings.with_defaults(transform=PRIOR)
    if settings.transform != PRIOR:
        return cs.solve(problem, settings, cancelled=cancelled)
    prior = TvWavelet(problem.operator.shape, settings)
    weight = math.hypot(_LEAST_WEIGHT, _WEIGHT_PER_NOISE * problem.relative_noise)
    if missing > 0 and settings.iterations is settings.time_budget_s is settings.continuation is None:
        # Only the prior fills a wedge, at a pace set by its weight, so a heavy one goes first.
        heavy = settings.with_defaults(iterations=70, tolerance=0.0, continuation=False)
        heavy = heavy.model_copy(update={"weight": max(_WEDGE_WEIGHT, settings.weight or weight)})
        first = cs.solve(problem, heavy, transform=prior, cancelled=cancelled)
        light = settings.with_defaults(weight=weight, iterations=80, tolerance=1e-4, continuation=False)
        problem.start = first.image
        second = cs.solve(problem, light, transform=prior, cancelled=cancelled)
        second.history["seconds"] = [first.history["seconds"][-1] + t for t in second.history["seconds"]]
        history = {name: first.history[name] + values for name, values in second.history.items()}
        return replace(
            second, parameters=second.parameters | {"iterations": len(history["change"])}, history=history
        )
    settings = settings.with_defaults(weight=weight, tolerance=1e-3 if missing == 0 else 1e-4)
    return cs.solve(problem, settings, transform=prior, cancelled=cancelled)
