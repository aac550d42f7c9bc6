"""A small scan of each modality."""

from functools import cache

from recon_server.simulators.ct import simulate_ct
from recon_server.simulators.mwi import simulate_mwi
from support import scans


@cache
def small_scans():
    """By their DICOM modality."""
    return {
        "MR": scans.slices(3),
        "CT": simulate_ct(size=48, views=20, slices=2).scan,
        "OT": simulate_mwi(rows=32, columns=32, fraction=0.5).scan,
    }
