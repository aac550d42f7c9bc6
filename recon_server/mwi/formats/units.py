"""Units that files state, or that their values leave no doubt about."""

import math

import numpy as np

from recon_server.core.errors import InputError
from recon_server.cs.arrays import Array
from recon_server.mwi.settings import MwiSettings

MILLIMETRES = {"um": 1e-3, "mm": 1.0, "cm": 10.0, "m": 1e3, "mil": 0.0254, "in": 25.4}
GIGAHERTZ = {"hz": 1e-9, "khz": 1e-6, "mhz": 1e-3, "ghz": 1.0, "thz": 1e3}
RADIANS = {"deg": math.pi / 180, "rad": 1.0}


def in_mm(values: Array, unit: str, axis: int, settings: MwiSettings) -> Array:
    """`axis` is 0 for x and 1 for y."""
    steps = settings.steps_xy
    return values * (steps[axis] if unit == "step" and steps else MILLIMETRES[unit])


def in_ghz(values: Array, unit: str | None, settings: MwiSettings) -> Array:
    unit = unit or settings.frequency_unit
    if unit is None:
        if values.min() >= 3e8:
            unit = "hz"
        elif values.max() <= 300:
            unit = "ghz"
        else:
            raise InputError(
                f"the frequency {values.max():g} has no unit; set frequency_unit to hz, khz or mhz"
            )
    return values * GIGAHERTZ[unit]


def in_radians(phases: Array, unit: str | None, settings: MwiSettings) -> Array:
    unit = unit or settings.phase_unit
    if unit is None:
        finite = phases[np.isfinite(phases)]
        largest, span = (np.abs(finite).max(), np.ptp(finite)) if finite.size else (0, 0)
        if 5.5 < span < 6.29 and largest < 6.29:  # they wrap after one turn
            unit = "rad"
        elif largest > 6.29 and span <= 360.1 and largest <= 360.1:
            unit = "deg"
        elif largest:
            raise InputError("the phases could be degrees or radians; set phase_unit to deg or rad")
    return phases * RADIANS[unit or "rad"]


def from_decibels(levels: Array) -> Array:
    with np.errstate(over="ignore"):
        magnitudes: Array = 10 ** (levels / 20)
    return magnitudes


def polar(magnitudes: Array, radians: Array) -> Array:
    with np.errstate(invalid="ignore"):
        values: Array = magnitudes * np.exp(1j * radians)
    return values


def cartesian(real: Array, imag: Array) -> Array:
    values = real.astype(np.complex128)
    values.imag = imag
    return values
