"""What `inspect` prints of a CT scan."""

from collections import Counter

import numpy as np

from recon_server.core.errors import InputError
from recon_server.core.findings import Findings
from recon_server.core.scan import Scan
from recon_server.ct.formats import beam
from recon_server.ct.formats.header import CtHeader


def describe(scan: Scan) -> dict[str, str]:
    header = CtHeader.parse(scan.header.text)
    frames: Counter[str] = Counter()
    element = "-"
    for chunk in scan.chunks():  # the first row's references come before its views
        data = chunk.arrays.get("data", np.empty(0))
        if chunk.kind in ("projections", "sinograms"):
            element = data.dtype.name
            break
        frames[chunk.kind] += len(data) if data.ndim == 3 else 1
    try:
        degrees = np.degrees(header.radians())
        step = np.median(np.diff(np.sort(degrees))) if len(degrees) > 1 else 0
        angles = f"{degrees.min():.5g}° to {degrees.max():.5g}°, {step:.3g}° apart"
    except InputError as error:
        angles = str(error)
    source, detector = header.source_axis_mm, header.source_detector_mm
    kind = "cone" if source and _is_cone(header) else "fan"
    return {
        "beam": f"{kind}; source to axis {source} mm, to detector {detector} mm" if source else "parallel",
        "views": str(len(header.sent)),
        "angles": angles,
        "detector": f"{header.rows} x {header.columns} (rows x columns), {element}",
        "pixel": f"{header.pixel_mm:g} mm" if header.pixel_mm else "not stated",
        "flats": str(header.flats or frames["flats"]),
        "darks": str(header.darks or frames["darks"]),
        "axis": "not stated" if header.center is None else f"column {header.center:g}",
    }


def _is_cone(header: CtHeader) -> bool:
    try:
        return beam.is_cone(header, Findings())
    except InputError:  # the assembler says what is wrong with the geometry
        return False
