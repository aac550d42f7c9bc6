"""One intensity scale for a series whose later images are not yet known."""

from dataclasses import dataclass

import numpy as np

from recon_server.core.image import Series
from recon_server.cs.arrays import Array

_FIRST_PEAK = 4095  # leaves 16 bits room for images 16 times as bright, or 8 times when signed


@dataclass(frozen=True)
class Levels:
    """value = stored * slope * step. `slope` is 1 unless this image outgrew the series' 16 bits."""

    stored: Array
    step: float
    slope: float
    window: tuple[float, float]  # centre and width, in steps


class SeriesScale:
    def __init__(self, series: Series) -> None:
        self._step = series.step
        self._type = np.int16 if series.signed else np.uint16
        self._window: tuple[float, float] | None = None

    def levels(self, pixels: Array) -> Levels:
        peak = float(np.abs(pixels).max())
        if self._step is None and peak > 0:
            self._step = peak / _FIRST_PEAK
        step = self._step or 1.0
        steps = pixels / step
        if self._window is None and peak > 0:
            low, high = np.percentile(steps.ravel()[:: steps.size // 10_000 | 1], [0.5, 99.8])
            low = low if self._type is np.int16 else 0.0
            width = max(float((high if high > low else steps.max()) - low), 1.0)
            self._window = (float(low) + width / 2, width)
        limits = np.iinfo(self._type)
        slope = max(float(np.ceil(peak / step / limits.max)), 1.0)
        stored = np.clip(np.rint(steps / slope), limits.min, limits.max).astype(self._type)
        return Levels(stored, step, slope, self._window or (0.5, 1.0))
