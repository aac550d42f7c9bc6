"""The sinogram that `inspect --png` draws."""

import numpy as np

from recon_server.core.errors import InputError
from recon_server.core.scan import Scan
from recon_server.cs.arrays import Array
from recon_server.ct.formats.header import CtHeader


def picture(scan: Scan) -> tuple[str, Array]:
    """The lead row as it was recorded, so that bad views, stripes and a wrong order all show."""
    header = CtHeader.parse(scan.header.text)
    wanted, next_row, next_view = header.lead_rows[0], 0, 0
    title = f"row {header.first_row + wanted} as recorded: views down, columns across"
    lines: dict[int, Array] = {}
    for chunk in scan.chunks():
        if chunk.kind == "sinograms":
            data = chunk.arrays["data"]
            rows = data if data.ndim == 3 else data[None]
            first = int(chunk.arrays["row"].item()) if "row" in chunk.arrays else next_row
            if first <= wanted < (next_row := first + len(rows)):
                return title, _finite(rows[wanted - first])
        elif chunk.kind == "projections":
            frames = chunk.arrays["data"].reshape(-1, header.rows, header.columns)
            first = int(chunk.arrays["view"].item()) if "view" in chunk.arrays else next_view
            lines |= dict(enumerate(frames[:, wanted].copy(), first))
            next_view = first + len(frames)
    if not lines:
        raise InputError("the scan holds no projections")
    return title, _finite(np.stack([lines[view] for view in sorted(lines)]))


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0).astype(float)
