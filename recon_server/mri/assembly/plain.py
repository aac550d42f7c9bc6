"""Whether readouts are plain Cartesian lines, which is what most checks of the data take for granted."""

import numpy as np

from recon_server.mrd.header import Encoding
from recon_server.mrd.layout import Flag
from recon_server.mri.assembly.readouts import Readouts
from recon_server.mri.reconstruction import trajectory
from recon_server.mri.settings import MriSettings


def is_plain(readouts: Readouts, encoding: Encoding, settings: MriSettings) -> bool:
    """False for spokes and spirals, and for EPI, whose lines come unevenly sampled and in both directions."""
    if encoding.trajectory == "epi" or np.ptp(readouts.headers()["flags"] & Flag.REVERSED):
        return False
    if readouts[0].trajectory is None and settings.trajectory == "auto":
        return encoding.trajectory == "cartesian"
    return trajectory.is_cartesian(readouts, encoding, settings)
