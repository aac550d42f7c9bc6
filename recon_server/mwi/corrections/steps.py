"""The corrections of a gathered raster, in order. A new one is a file and a line here."""

from collections.abc import Callable

from recon_server.core.findings import Findings
from recon_server.mwi.corrections.delay import without_delay
from recon_server.mwi.corrections.glitches import without_glitches
from recon_server.mwi.corrections.line_offsets import without_line_offsets
from recon_server.mwi.corrections.raster import Raster
from recon_server.mwi.settings import MwiSettings

STEPS: tuple[Callable[[Raster, MwiSettings, Findings], Raster], ...] = (
    without_glitches,
    without_line_offsets,
    without_delay,
)


def corrected(raster: Raster, settings: MwiSettings, findings: Findings) -> Raster:
    for step in STEPS:
        raster = step(raster, settings, findings)
    return raster
