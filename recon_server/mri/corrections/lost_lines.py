"""Finds readouts that hold no echo: zeros for a lost packet, noise for a missed pulse, or interference.

Taken as measured, each lays stripes over the image. It is left out instead, for the solver to fill.
"""

import numpy as np

from recon_server.core.findings import Findings
from recon_server.cs.arrays import Array
from recon_server.mri.assembly.readouts import Readout, Readouts
from recon_server.mri.corrections.power_map import PowerMap
from recon_server.mri.reconstruction.kspace import CALIBRATION_SIZE

# A readout is flat, like noise, if its ends and its median sample have this share of its mean power.
# One channel's noise gives 0.69 at the median, and an echo far less.
_FLAT = 0.45
_OUT_OF_LINE = 5.0  # in energy, against the lines on both sides. Sound flat lines differ by under 2
_NEAR_LINES = 3


def without_lost_lines(frame: Readouts, power: PowerMap, is_plain: bool, findings: Findings) -> Readouts:
    """`frame` itself if none is lost."""
    lost = (power.energies == 0) | _flat_and_out_of_line(frame, power, is_plain)
    if not lost.any() or lost.all():
        return frame
    kept = Readouts(readout for readout, is_lost in zip(frame, lost, strict=True) if not is_lost)
    if (power.energies[lost] == 0).all() and is_plain and _is_a_pattern(frame, lost):
        findings.assume("readouts of zeros were not sampled", "they pad k-space, or are many", "outliers")
        return kept
    findings.warn(
        "readouts that hold no echo, but zeros, noise or interference, were left out; outliers=keep uses them"
    )
    if not is_plain:
        return kept
    central = (
        frame[index]
        for index in np.flatnonzero(lost).tolist()
        if abs(frame[index].line) <= CALIBRATION_SIZE // 2
    )
    return kept + Readouts(filled for readout in central if (filled := _interpolated(readout, kept)))


def _flat_and_out_of_line(frame: Readouts, power: PowerMap, is_plain: bool) -> Array:
    energies, count = power.energies, power.samples.shape[1]
    # Spokes all cross the centre, and lines are compared with those beside them.
    order = np.lexsort(np.array(frame.places).T) if is_plain else np.arange(len(frame))
    order = order[energies[order] > 0]
    padded = np.pad(energies[order], _NEAR_LINES, mode="reflect")
    near = np.lib.stride_tricks.sliding_window_view(padded, 2 * _NEAR_LINES + 1)
    before, after = near[:, :_NEAR_LINES].max(axis=1), near[:, -_NEAR_LINES:].max(axis=1)
    own, ends = energies[order], power.ends[order].sum(axis=1)
    is_weak = (_OUT_OF_LINE * own < np.minimum(before, after)) & (own < 2 * count * power.floor)
    is_loud = (own > _OUT_OF_LINE * np.median(near, axis=1)) & (ends > _OUT_OF_LINE * power.floor)
    lost = np.zeros(len(frame), bool)
    for index in order[(is_weak | is_loud) & (ends > _FLAT * own / count)]:
        lost[index] = np.median(power.samples[index]) > _FLAT * energies[index] / count
    if is_plain and lost.any():  # an object's own ridges and nulls come in symmetric pairs
        places = frame.places
        odd = {places[index] for index in np.flatnonzero(lost)}
        lost &= [place == (0, 0) or (-place[0], -place[1]) not in odd for place in places]
    return lost


def _is_a_pattern(frame: Readouts, lost: Array) -> bool:
    """Some clients send every line of an undersampled or zero-padded k-space."""
    lines = np.array(frame.lines)
    is_padding = (lines[lost] < lines[~lost].min()) | (lines[lost] > lines[~lost].max())
    return bool(is_padding.all() or lost.mean() > 0.25)


def _interpolated(lost: Readout, kept: Readouts) -> Readout | None:
    """From the two lines beside it, as in GRAPPA (Griswold et al. 2002), so that the coil maps have no hole.

    The weights are fitted on the other central lines. None with one coil, or too few such lines.
    """
    lines = {
        r.line: r.data for r in kept if r.partition == lost.partition and abs(r.line) <= CALIBRATION_SIZE
    }
    examples = [line for line in lines if {line - 1, line + 1} <= lines.keys()]
    if lost.line in lines or not {lost.line - 1, lost.line + 1} <= lines.keys():
        return None
    if len(examples) < 4 or kept.coils == 1:
        return None

    def beside(line: int) -> Array:
        pair = np.vstack([lines[line - 1], lines[line + 1]]).astype(complex)
        return np.vstack([np.roll(pair, shift, axis=1) for shift in range(-2, 3)])

    sources, targets = np.hstack([beside(n) for n in examples]), np.hstack([lines[n] for n in examples])
    gram = sources @ sources.conj().T
    gram += 1e-6 * np.trace(gram).real / len(gram) * np.eye(len(gram))  # noiseless coils are dependent
    weights = np.linalg.solve(gram, sources @ targets.conj().T).conj().T
    return lost._replace(data=(weights @ beside(lost.line)).astype(np.complex64))
