"""The corrections of raw readouts, in order. To add one, write its file and name it here."""

from collections.abc import Callable
from typing import Any

from recon_server.core.findings import Findings
from recon_server.mri.corrections.acquired import Unit
from recon_server.mri.corrections.epi_ghosts import without_ghosts
from recon_server.mri.corrections.epi_ramps import with_ramps_regridded
from recon_server.mri.corrections.epi_shots import with_shots_combined
from recon_server.mri.corrections.kspace_sign import with_usual_kspace_sign

# Each is `step(unit: Unit, findings: Findings) -> Unit`, and hands on unchanged what is not its kind.
STEPS: tuple[Callable[[Any, Findings], Any], ...] = (
    with_ramps_regridded,
    with_usual_kspace_sign,
    without_ghosts,
    with_shots_combined,
)


def corrected(unit: Unit, findings: Findings) -> Unit:
    for step in STEPS:
        unit = step(unit, findings)
    return unit
