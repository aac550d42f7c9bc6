"""Points onto the grid, and the corrections that need no model."""

from collections.abc import Sequence

import numpy as np

from recon_server.core.errors import InputError
from recon_server.cs.arrays import Array
from recon_server.mwi.assembly.grid import Grid
from recon_server.mwi.formats.stream import UNKNOWN_GHZ, Points
from recon_server.mwi.settings import MwiSettings


def chosen_frequencies(present: Array, settings: MwiSettings) -> Array:
    """Those that the protocol asks for, of the sorted frequencies `present`."""
    wanted = present
    if settings.band_ghz:
        low, high = sorted(settings.band_ghz)
        wanted = present[(present >= low - 1e-4) & (present <= high + 1e-4)]
    elif settings.frequency_ghz:
        wanted = np.array(settings.frequency_ghz)
        nearest = np.array([present[np.abs(present - frequency).argmin()] for frequency in wanted])
        wanted = np.unique(nearest) if np.allclose(nearest, wanted, rtol=0.01) else wanted[:0]
    if not wanted.size:
        key = "band_ghz" if settings.band_ghz else "frequency_ghz"
        raise InputError(f"{key} asks for a frequency that the scan lacks; it has {frequency_text(present)}")
    return wanted


def frequency_text(frequencies: Array) -> str:
    if len(frequencies) > 1:
        return f"{len(frequencies)} from {frequencies[0]:g} to {frequencies[-1]:g} GHz"
    return "none stated" if frequencies[0] == UNKNOWN_GHZ else f"{frequencies[0]:g} GHz"


def gather(blocks: Sequence[Points], grid: Grid, frequencies: Array) -> tuple[Array, Array]:
    """Each cell's mean and whether it has one, as (frequency, y, x). Points off the grid are left out."""
    rows, columns = grid.shape
    cell_parts, value_parts = [np.zeros(0, np.int64)], [np.zeros(0, complex)]
    for block in blocks:
        row, column = grid.y.index(block.y_mm), grid.x.index(block.x_mm)
        plane = np.searchsorted(frequencies, block.frequency_ghz).clip(max=len(frequencies) - 1)
        inside = (row >= 0) & (row < rows) & (column >= 0) & (column < columns)
        used = inside[:, None] & (frequencies[plane] == block.frequency_ghz) & np.isfinite(block.data)
        cell_parts.append(((plane * rows + row[:, None]) * columns + column[:, None])[used])
        value_parts.append(block.data[used])
    cells, values = np.concatenate(cell_parts), np.concatenate(value_parts)
    counts = np.bincount(cells, minlength=len(frequencies) * rows * columns)
    if counts.max() > 2:  # sums of three or more depend on their order
        order = np.argsort(values)
        cells, values = cells[order], values[order]
    sums = np.bincount(cells, values.real, counts.size) + 1j * np.bincount(cells, values.imag, counts.size)
    return (sums / np.maximum(counts, 1)).reshape(-1, rows, columns), counts.reshape(-1, rows, columns) > 0


def filled_from_nearest(rasters: Array, measured: Array) -> Array:
    from scipy.ndimage import distance_transform_edt

    sources = (
        distance_transform_edt(~known, return_distances=False, return_indices=True) for known in measured
    )
    return np.stack([raster[tuple(source)] for raster, source in zip(rasters, sources, strict=True)])


def mean_of(rasters: Array, measured: Array) -> Array:
    """Of each frequency's measured points, as (frequency, 1, 1)."""
    mean: Array = rasters.mean(axis=(1, 2), where=measured, keepdims=True)
    return mean


def without_line_offsets(rasters: Array, measured: Array, lines: str) -> Array:
    """Brings every line's median to their common level. A median overlooks the targets on the line."""
    for axis in {"none": (), "rows": (2,), "columns": (1,), "both": (2, 1)}[lines]:
        scanned = np.asarray(measured.any(axis, keepdims=True))
        # A line with no point keeps its values, so that no median is of nothing.
        known = np.where(measured | ~scanned, rasters, complex(np.nan, np.nan))
        offsets = np.nanmedian(known.real, axis, keepdims=True) + 1j * np.nanmedian(
            known.imag, axis, keepdims=True
        )
        rasters = rasters - (offsets - mean_of(offsets, scanned))
    return rasters
