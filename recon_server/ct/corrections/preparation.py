"""Takes a detector row through its corrections."""

from collections.abc import Callable

import numpy as np

from recon_server.core.errors import InputError
from recon_server.cs.arrays import Array
from recon_server.ct.assembly.rows import Row
from recon_server.ct.corrections import correction

_MOST_LOST = 0.25


def signal_of(row: Row) -> str:
    is_counted = row.flat is not None or row.dark is not None or correction.looks_like_intensity(_floats(row))
    return "counts" if is_counted else "attenuation"


def prepared(row: Row, signal: str, rings: str, warn: Callable[[str], None]) -> Array:
    """Finite line integrals (view, column)."""
    sinogram = _floats(row)
    lost = ~np.isfinite(sinogram)
    if lost.any():
        view, column = np.argwhere(lost)[0]
        where = f"{lost.sum()} NaN or infinite samples, the first in view {row.views[view]}, column {column}"
        if lost.mean() > _MOST_LOST:
            raise InputError(f"there are {where}; that is too many to interpolate")
        warn(f"interpolated over {where}")
    if signal == "transmission":
        sinogram = correction.line_integrals(sinogram, 1.0, 0.0)
    elif signal == "counts":
        dark = 0.0 if row.dark is None else row.dark
        flat = dark + correction.open_beam(sinogram - dark) if row.flat is None else row.flat
        sinogram = correction.line_integrals(sinogram, flat, dark)
    unusable = ~np.isfinite(sinogram)
    if unusable.mean() > 1 - _MOST_LOST:
        warn("a row has next to no signal above the darks, so its slice is blank; check the flats and darks")
        return np.zeros(sinogram.shape)
    sinogram = correction.filled(sinogram, unusable)
    if rings == "none":
        return sinogram
    defective = correction.defective_columns(sinogram)
    sinogram = correction.filled(sinogram, np.broadcast_to(defective, sinogram.shape))
    if rings == "strong":
        if (cleaned := correction.without_strong_stripes(sinogram)) is not None:
            return cleaned
        warn("rings=strong needs noisy data of at least 64 views and columns, so auto was used")
    corrected: Array = sinogram - correction.stripes(sinogram)
    return corrected


def _floats(row: Row) -> Array:
    """What no detector records, and no image could hold, counts as NaN."""
    values = row.values.astype(float)
    return np.where(np.abs(values) < 1e25, values, np.nan)
