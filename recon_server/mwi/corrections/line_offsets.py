"""Drift gives each line of a raster an offset of its own."""

from dataclasses import replace

import numpy as np

from recon_server.core.findings import Findings
from recon_server.cs.arrays import Array
from recon_server.mwi.corrections.raster import Raster, mean_of
from recon_server.mwi.settings import MwiSettings


def without_line_offsets(raster: Raster, settings: MwiSettings, findings: Findings) -> Raster:
    return replace(raster, values=levelled(raster.values, raster.measured, settings.line_offsets))


def levelled(values: Array, measured: Array, lines: str) -> Array:
    """Brings every line's median to their common level. A median overlooks the targets on the line."""
    for axis in {"none": (), "rows": (2,), "columns": (1,), "both": (2, 1)}[lines]:
        scanned = np.asarray(measured.any(axis, keepdims=True))
        # A line with no point keeps its values, so that no median is of nothing.
        known = np.where(measured | ~scanned, values, complex(np.nan, np.nan))
        real, imaginary = (np.nanmedian(part, axis, keepdims=True) for part in (known.real, known.imag))
        offsets = real + 1j * imaginary
        values = values - (offsets - mean_of(offsets, scanned))
    return values
