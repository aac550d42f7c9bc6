"""The corrections of raw readouts, in order. To add one, write its file and name it here."""

from collections.abc import Callable
from typing import Any

from recon_server.core.findings import Findings
from recon_server.mri.corrections.acquired import Unit
from recon_server.mri.corrections.echo_train import with_level_echo_train
from recon_server.mri.corrections.epi.ghosts import without_ghosts
from recon_server.mri.corrections.epi.ramps import with_ramps_regridded
from recon_server.mri.corrections.epi.shots import with_shots_combined
from recon_server.mri.corrections.half_fov_shift import without_half_fov_shift
from recon_server.mri.corrections.kspace_sign import with_usual_kspace_sign
from recon_server.mri.corrections.outliers.step import without_outliers
from recon_server.mri.corrections.repeats import with_agreeing_repeats
from recon_server.mri.corrections.spoke_angles import with_spoke_trajectories
from recon_server.mri.corrections.unflagged_reversal import with_unflagged_reversals_turned

# Each is `step(unit: Unit, findings: Findings) -> Unit`, and hands on unchanged what is not its kind.
STEPS: tuple[Callable[[Any, Findings], Any], ...] = (
    without_outliers,
    with_ramps_regridded,
    with_usual_kspace_sign,
    without_ghosts,
    with_shots_combined,
    with_spoke_trajectories,
    with_unflagged_reversals_turned,
    with_level_echo_train,
    with_agreeing_repeats,
    without_half_fov_shift,
)


def corrected(unit: Unit, findings: Findings) -> Unit:
    for step in STEPS:
        unit = step(unit, findings)
    return unit
