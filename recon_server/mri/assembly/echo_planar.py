"""Decides whether an image's readouts are EPI, and how many shots they took."""

import numpy as np

from recon_server.cs.arrays import Array
from recon_server.mrd.header import Encoding
from recon_server.mrd.layout import Flag
from recon_server.mri.assembly.readouts import Readouts


def runs_backward(readouts: Readouts) -> Array:
    """For each readout, by its flag."""
    return np.asarray(readouts.headers()["flags"] & Flag.REVERSED > 0)


def is_epi(readouts: Readouts, encoding: Encoding) -> bool:
    """The Siemens converter's default stylesheet calls EPI Cartesian, but the readouts still alternate."""
    if encoding.trajectory != "cartesian":
        return encoding.trajectory == "epi"
    backward = runs_backward(readouts)
    return bool(backward.any() and not backward.all())


def distinct_shots(readouts: Readouts) -> int:
    """A shot crosses k-space one way, so a step back begins another. An average repeats a shot's lines."""
    lines = np.array(readouts.lines)
    steps = np.sign(np.diff(lines))
    starts = np.flatnonzero(steps == (-1 if steps.sum() >= 0 else 1)) + 1
    return len({frozenset(shot.tolist()) for shot in np.split(lines, starts)})
