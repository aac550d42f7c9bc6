"""Undoes the negation of every other line or sample, which shifts the image by half its FOV.

GE's scanners chop the receiver so, and so does an FFT that lacks one of its two shifts. The object then
lies across the edge of the image, with little in the middle, which nobody plans.
"""

from dataclasses import replace

import numpy as np

from recon_server.core.findings import Findings
from recon_server.cs.arrays import Array
from recon_server.mri.assembly.plain import is_plain
from recon_server.mri.assembly.readouts import Readout, Readouts
from recon_server.mri.corrections.acquired import Unit
from recon_server.mri.reconstruction.kspace import central_run

_LINES, _SAMPLES = 12, 24  # on each side of the centre: a coarse image, which has little noise
_LEAST_LINES = 9
_OBJECT = 0.1  # of the coarse image's brightest parts
# The object must be about at its widest on the edge, and far narrower in the middle. Two legs or breasts
# leave the middle empty too, but are not widest on the edge; a body that folds over is wide in the middle.
_WIDEST, _NARROW = 0.8, 0.6


def without_half_fov_shift(unit: Unit, findings: Findings) -> Unit:
    axes = unit.settings.half_fov_shift
    if axes == "none" or not is_plain(unit.frames[0], unit.encoding, unit.settings):
        return unit
    if axes == "auto":
        source = unit.calibration or unit.frames[0]
        lines = {r.line: r.data for r in source if abs(r.line) <= _LINES and r.partition == 0}
        axes = _shifted_axes(lines)
        if not axes:
            return unit
        findings.warn(
            f"the object lay across the edge of the image along {' and '.join(axes)}, so it was moved by "
            "half the FOV; if it was planned so, set half_fov_shift=none"
        )

    def unchopped(readout: Readout) -> Array:
        steps = np.arange(readout.data.shape[1]) * ("x" in axes) + readout.line * ("y" in axes)
        data: Array = readout.data * (1 - 2 * (steps % 2)).astype(np.float32)
        return data

    frames: list[Readouts] = [frame.mapped(unchopped) for frame in unit.frames]
    return replace(unit, frames=frames, calibration=unit.calibration.mapped(unchopped))


def _shifted_axes(lines: dict[int, Array]) -> str:
    run = central_run(lines)
    if run < _LEAST_LINES or len({data.shape for data in lines.values()}) != 1:
        return ""
    block = np.stack([lines[line] for line in range(-(run // 2), (run + 1) // 2)])  # (ky, coil, kx)
    peak = int(np.argmax(np.abs(block[run // 2]).sum(axis=0)))
    block = np.nan_to_num(block[..., max(peak - _SAMPLES, 0) : peak + _SAMPLES].astype(complex))
    block *= _taper(run)[:, None, None] * _taper(block.shape[-1])
    # With no shift, index 0 is the middle of the FOV.
    coarse = np.linalg.norm(np.fft.ifft2(block, (2 * _LINES, 2 * _SAMPLES), axes=(0, 2)), axis=1)
    inside = coarse > _OBJECT * np.quantile(coarse, 0.98)
    return "x" * _lies_across_the_edge(inside.sum(axis=0)) + "y" * _lies_across_the_edge(inside.sum(axis=1))


def _taper(count: int) -> Array:
    return np.hanning(count + 2)[1:-1] ** 0.5


def _lies_across_the_edge(widths: Array) -> bool:
    edge = widths[len(widths) // 2]
    return bool(edge >= _WIDEST * widths.max() and widths[0] < _NARROW * edge)
