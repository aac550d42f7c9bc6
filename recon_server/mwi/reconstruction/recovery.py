"""From the measured points to the whole raster, by whichever solver the protocol names."""

import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from recon_server.cs import Problem, solve
from recon_server.cs.arrays import Array, norm
from recon_server.mwi.assembly.gathering import filled_from_nearest
from recon_server.mwi.reconstruction import adaptive
from recon_server.mwi.reconstruction.aperture import Aperture
from recon_server.mwi.reconstruction.model import RasterModel
from recon_server.mwi.reconstruction.scatterer_planes import scatterer_depths
from recon_server.mwi.settings import ADAPTIVE, MwiSettings

MOST_FREQUENCIES = 12  # that share one prior: a wider band's spectra differ too much, and take more memory
_ITERATIONS, _TOLERANCE = 40, 2e-3
_LEARNING_ITERATIONS = 24  # until then the prior is still moving, however small the change
_MOST_PLANES = 3  # each costs two FFTs an iteration


@dataclass(frozen=True)
class Recovery:
    rasters: Array
    method: dict[str, Any]
    history: dict[str, list[float]] = field(default_factory=dict)


def recover(
    rasters: Array, measured: Array, aperture: Aperture, settings: MwiSettings, cancelled: Callable[[], bool]
) -> Recovery:
    """`rasters` (frequency, y, x) have zero mean, and are 0 where not `measured`."""
    if settings.solver not in ("auto", ADAPTIVE) or settings.prior_keys:
        return _by_named_solver(rasters, measured, aperture, settings, cancelled)
    if measured.all():
        return Recovery(rasters, {"solver": "direct"})
    groups = np.array_split(np.arange(len(rasters)), -(-len(rasters) // MOST_FREQUENCIES))
    settings = _sharing_time(settings, len(groups))
    parts = [
        _adaptively(rasters[some], measured[some], aperture.at(some), settings, cancelled)
        for some in (slice(group[0], group[-1] + 1) for group in groups)
    ]
    return Recovery(np.concatenate([part.rasters for part in parts]), parts[0].method, parts[0].history)


def _adaptively(
    rasters: Array, measured: Array, aperture: Aperture, settings: MwiSettings, cancelled: Callable[[], bool]
) -> Recovery:
    if measured.all():  # as beside a frequency with a glitch
        return Recovery(rasters, {"solver": ADAPTIVE})

    def sharp_depths(early: Array) -> list[float]:
        return scatterer_depths(early, aperture)[:_MOST_PLANES]

    history: dict[str, list[float]] = defaultdict(list)
    tolerance = _TOLERANCE if settings.tolerance is None else settings.tolerance
    latest, started = rasters, time.perf_counter()
    for count, estimate in enumerate(
        adaptive.iterate(rasters, measured, aperture, sharp_depths if settings.focuses else None), 1
    ):
        change, seconds = norm(estimate - latest) / (norm(estimate) or 1), time.perf_counter() - started
        history["change"].append(change)
        history["seconds"].append(seconds)
        latest = estimate
        is_spent = count == (settings.iterations or _ITERATIONS) or seconds > (
            settings.time_budget_s or np.inf
        )
        if is_spent or (count >= _LEARNING_ITERATIONS and change < tolerance) or cancelled():
            break
    return Recovery(
        np.where(measured, rasters, latest), {"solver": ADAPTIVE, "iterations": count}, dict(history)
    )


def _by_named_solver(
    rasters: Array, measured: Array, aperture: Aperture, settings: MwiSettings, cancelled: Callable[[], bool]
) -> Recovery:
    """Each frequency on its own, with the prior on its image at the middle depth."""
    depths = sorted(settings.depth_mm)
    if settings.autofocus and not depths:
        some = slice(None, None, -(-len(rasters) // MOST_FREQUENCIES))
        depths = scatterer_depths(filled_from_nearest(rasters[some], measured[some]), aperture.at(some))[:1]
    depth = depths[len(depths) // 2] if depths else 0.0
    is_wavelet = bool(settings.wavelet or settings.levels)
    options = _sharing_time(settings, len(rasters)).with_defaults(
        transform="wavelet" if is_wavelet else "dct"
    )
    fields = np.zeros_like(rasters)
    for index, (raster, known) in enumerate(zip(rasters, measured, strict=True)):
        model = RasterModel(known, aperture.at(slice(index, index + 1)), depth)
        result = solve(Problem(model, raster[known]), options, cancelled=cancelled)
        fields[index] = model.field(result.image)
    return Recovery(fields, result.parameters, result.history)


def _sharing_time(settings: MwiSettings, parts: int) -> MwiSettings:
    return settings.model_copy(
        update={"time_budget_s": settings.time_budget_s and settings.time_budget_s / parts}
    )
