"""One raster, or a preview of it, as a unit of work."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from recon_server.core.errors import InputError
from recon_server.core.image import Image, Plane, Series
from recon_server.core.modality import UnitResult, WorkUnit
from recon_server.cs.arrays import Array
from recon_server.mwi.assembly.grid import Grid
from recon_server.mwi.corrections.raster import mean_of, without_line_offsets
from recon_server.mwi.formats.stream import UNKNOWN_GHZ
from recon_server.mwi.reconstruction.autofocus import MOST_FREQUENCIES, DepthSearch
from recon_server.mwi.reconstruction.focusing import Aperture, focus
from recon_server.mwi.reconstruction.recovery import recover
from recon_server.mwi.settings import MwiSettings

_SECONDARY_CAPTURE = "1.2.840.10008.5.1.4.1.1.7"
_PHASE_STEP_RAD = 1e-4
_MRD_MAGNITUDE, _MRD_PHASE = 1, 2
_EDGE_LINES = 4  # how far the image reaches past the last measured line
_LARGE_OFFSET = 20


def memory_needed(grid: Grid, frequencies: int, settings: MwiSettings) -> int:
    rows, columns = grid.shape
    images = max(len(settings.depth_mm), 1) if settings.focuses else frequencies
    working = 180 * min(frequencies, MOST_FREQUENCIES) + 100
    return (rows + 32) * (columns + 32) * (100 * frequencies + working + 40 * images) + 24 * max(
        rows, columns
    ) ** 2


@dataclass
class RasterUnit(WorkUnit):
    """`rasters` and `measured` are (frequency, y, x); every frequency has a measured point."""

    rasters: Array
    measured: Array
    grid: Grid
    frequencies_ghz: Array
    settings: MwiSettings
    preview: bool = False
    incomplete: bool = False

    @property
    def label(self) -> str:
        return "a preview" if self.preview else "the raster"

    @property
    def memory_bytes(self) -> int:
        return memory_needed(self.grid, len(self.frequencies_ghz), self.settings)

    def reconstruct(self, cancelled: Callable[[], bool], carry: Any = None) -> UnitResult:
        settings, warnings = self.settings, []
        # What a stopped scan never reached stays empty, and does not count as sparsely sampled.
        reached = np.s_[:, _extent(self.measured.any(axis=(0, 2))), _extent(self.measured.any(axis=(0, 1)))]
        measured = self.measured[reached]
        rasters = without_line_offsets(self.rasters[reached], measured, settings.line_offsets)
        level = mean_of(rasters, measured)
        rasters = (rasters - level) * measured
        scale = float(np.abs(rasters).max()) or 1.0
        aperture = Aperture(measured.shape[1:], self.grid.spacing_mm, self.frequencies_ghz)
        recovery = recover((rasters / scale).astype(np.complex64), measured, aperture, settings, cancelled)
        rasters = without_line_offsets(recovery.rasters, np.ones_like(measured), settings.line_offsets)
        if settings.background == "mean" or (settings.background == "auto" and settings.focuses):
            rasters = rasters - rasters.mean(axis=(1, 2), keepdims=True)
        else:
            if settings.background == "auto" and np.abs(level).min() / scale > _LARGE_OFFSET * rasters.std():
                warnings.append("a constant offset dwarfs the raster's detail; background=mean removes it")
            rasters = rasters + level / scale
        field = np.zeros(self.measured.shape, np.complex64)
        field[reached] = rasters

        sampled = {**recovery.method, "sampled": float(self.measured.mean())}
        if settings.focuses:
            depths = self._depths(rasters, aperture)
            whole = Aperture(self.grid.shape, self.grid.spacing_mm, self.frequencies_ghz)
            field = focus(field, whole, depths)
            views = [(self.frequencies_ghz, depth) for depth in depths]
        else:
            views = [(frequency, 0.0) for frequency in self.frequencies_ghz[:, None]]
        images = list(self._images(field, scale, views, sampled))
        return UnitResult(images, [] if self.preview else warnings, recovery.history)

    def _depths(self, rasters: Array, aperture: Aperture) -> list[float]:
        if not self.settings.autofocus:
            return list(self.settings.depth_mm)
        search = DepthSearch(rasters.astype(np.complex64), aperture)
        depths = [search.nearest_peak(depth) for depth in self.settings.depth_mm] or search.peaks()[:1]
        if not (depths or self.preview):
            raise InputError("autofocus found no depth in focus; try the other phase_sign, or set depth_mm")
        return depths

    def _images(
        self, values: Array, scale: float, views: list[tuple[Array, float]], method: dict[str, Any]
    ) -> Iterator[Image]:
        is_focused = self.settings.focuses
        name = f"Microwave {'focused' if is_focused else 'near-field'}{' preview' * self.preview}"
        common: dict[str, Any] = {"key": (self.grid.shape,), "in_patient_space": False}
        magnitudes = np.abs(values) * np.float32(scale)
        # A near-field raster varies little about its level, so it needs a signed series' window, which
        # does not start at 0.
        kinds = [(Series(name, "OT", _SECONDARY_CAPTURE, signed=not is_focused, **common), magnitudes)]
        if self.settings.phase_images and not self.preview:
            series = Series(
                f"{name} phase", "OT", _SECONDARY_CAPTURE, signed=True, step=_PHASE_STEP_RAD, **common
            )
            kinds.append((series, np.angle(values)))
        for (series, stack), mrd_type in zip(kinds, (_MRD_MAGNITUDE, _MRD_PHASE), strict=False):
            for number, (pixels, (frequencies, depth)) in enumerate(zip(stack, views, strict=True), 1):
                attributes: dict[str, Any] = {
                    "ConversionType": "WSD",
                    "ImageType": ["DERIVED", "SECONDARY", "PHASE" if mrd_type == _MRD_PHASE else "MAGNITUDE"],
                }
                geometry = {}
                if frequencies[0] != UNKNOWN_GHZ:
                    attributes["ImagingFrequency"] = 1000 * float(frequencies.mean())
                    geometry["frequency_ghz"] = "..".join(f"{f:.8g}" for f in np.unique(frequencies[[0, -1]]))
                if is_focused:
                    attributes["SliceLocation"], geometry["depth_mm"] = depth, f"{depth:g}"
                yield Image(
                    pixels,
                    series,
                    number,
                    Plane(self.grid.spacing_mm, centre_mm=(0.0, 0.0, depth)),
                    method | geometry,
                    attributes,
                    {"image_type": mrd_type},
                    preview=self.preview,
                    incomplete=self.incomplete,
                )


def _extent(occupied: ArrayLike) -> slice:
    lines = np.flatnonzero(occupied)
    reach = max(_EDGE_LINES, 2 * int(np.diff(lines).max(initial=0)))
    return slice(max(lines[0] - reach, 0), lines[-1] + reach + 1)
