"""Drift gives each line of a raster an offset of its own."""

from dataclasses import replace

import numpy as np

from recon_server.core.findings import Findings
from recon_server.cs.arrays import Array, energy
from recon_server.mwi.corrections.raster import Raster, mean_of
from recon_server.mwi.settings import MwiSettings

_SOME_FREQUENCIES, _FEWEST_LINES = 3, 8
_SHARED = 0.5  # of the bends' power
_HARMFUL = 0.05  # of the raster's variance: offsets that jump by a sixth of the signal


def without_line_offsets(raster: Raster, settings: MwiSettings, findings: Findings) -> Raster:
    if "line_offsets" not in settings.model_fields_set and settings.focuses:
        _warn_of_drift(raster, findings)
    return replace(raster, values=levelled(raster.values, raster.measured, settings.line_offsets))


def _warn_of_drift(raster: Raster, findings: Findings) -> None:
    """An echo changes little from line to line, and not by the same amount all along the line."""
    some = slice(None, None, len(raster.values) // _SOME_FREQUENCIES + 1)
    for lines, order in (("rows", (0, 1, 2)), ("columns", (0, 2, 1))):
        values, measured = (array[some].transpose(order) for array in (raster.variation, raster.measured))
        known = measured[:, :-2] & measured[:, 1:-1] & measured[:, 2:]
        bends = np.diff(values, 2, axis=1) * known
        counts = known.sum(axis=2)
        pairs = (counts * (counts - 1)).sum()
        if np.count_nonzero(counts > 1) < _FEWEST_LINES or min(values.shape[1:]) < _FEWEST_LINES:
            continue
        # The mean product of the bends at two places of a line is the power of what the whole line shares.
        shared = (energy(bends.sum(axis=2)).sum() - energy(bends).sum()) / pairs
        is_shared = shared > _SHARED * energy(bends).sum() / counts.sum()
        if is_shared and shared > _HARMFUL * energy(values).sum() / measured.sum():
            findings.warn(f"the {lines} have offsets of their own, as drift leaves; set line_offsets={lines}")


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
