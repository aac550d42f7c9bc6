"""Settles from the lead row what holds for every row: the kind of values, and the axis."""

import math
from dataclasses import dataclass, replace

import numpy as np

from recon_server.core.errors import InputError
from recon_server.core.findings import Findings
from recon_server.cs.arrays import Array
from recon_server.ct.assembly.layout import Layout
from recon_server.ct.assembly.rows import Row
from recon_server.ct.corrections import axis, shadow
from recon_server.ct.corrections.signal import signal_of
from recon_server.ct.corrections.sinogram import Recipe
from recon_server.ct.corrections.steps import corrected
from recon_server.ct.reconstruction.geometry import Geometry, in_order


@dataclass(frozen=True)
class Survey:
    """`angles` (radians) has an entry a sent view. `geometry` is the lead row's, with its views in order."""

    recipe: Recipe
    angles: Array
    geometry: Geometry
    truncated: bool


def surveyed(row: Row, layout: Layout, findings: Findings, is_last: bool) -> Survey | None:
    """None if the row shows no object, unless it `is_last` of those that may lead."""
    header, rings = layout.header, layout.settings.rings
    recipe = Recipe(header.signal or signal_of(row), rings, tuple(layout.settings.beam_hardening or ()))
    try:
        plain = replace(recipe, rings="none" if rings == "none" else "auto")
        sinogram = corrected(row, plain, Findings()).values
    except InputError:  # its own unit reports that
        sinogram = np.zeros(row.values.shape)
    sinogram, angles = in_order(sinogram, layout.angles[row.views])
    is_visible = shadow.shows_object(sinogram)
    if not (is_visible or is_last):
        return None
    middle = (header.columns - 1) / 2
    geometry = Geometry(angles, header.columns, middle, header.source_pixels)
    found = axis.Axis(middle, "the detector's middle", math.inf)
    if header.center is not None:
        found = axis.Axis(header.center, "as given")
    elif is_visible:
        found = axis.find_axis(sinogram, geometry)
    geometry = replace(geometry, center=round(found.center, 2))
    survey = Survey(recipe, layout.angles, geometry, shadow.is_truncated(sinogram))
    warn = findings.warn
    if header.center is None:
        findings.assume(f"the axis is at column {geometry.center:.2f}", found.method, "center")
    if found.doubt > 1:
        warn(f"the views do not fix the axis well; column {geometry.center:.2f} was used, or set center")
    if recipe.signal == "counts" and row.flat is None:
        warn(
            "there are no flats, so the brightest values were taken as the open beam; "
            "if −log is already taken, set signal=attenuation"
        )
    if survey.truncated and geometry.is_full_turn and 2 * geometry.field_radius > 1.2 * layout.size:
        warn(f"the scan covers more than the image; set size={math.ceil(2 * geometry.field_radius)}")
    elif survey.truncated:
        warn("the object is wider than the detector, so values are approximate, most of all near the rim")
    if axis.turns_the_other_way(sinogram, geometry):
        warn("opposite rays agree better with the rotation reversed; negate the angles")
    return survey
