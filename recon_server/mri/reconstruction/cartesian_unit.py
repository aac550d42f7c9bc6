"""The reconstruction of a 2-D Cartesian slice: one frame, or several jointly."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from recon_server import cs
from recon_server.core.findings import Findings
from recon_server.core.modality import UnitResult
from recon_server.cs.arrays import Array
from recon_server.cs.fourier import to_image, to_kspace
from recon_server.mri.assembly.readouts import Readouts
from recon_server.mri.corrections.coils import ColumnCompression, Mixing
from recon_server.mri.corrections.partial_fourier import band_of
from recon_server.mri.reconstruction.espirit import LEAST_LINES
from recon_server.mri.reconstruction.kspace import (
    CALIBRATION_SIZE,
    Lines,
    central_block,
    fitting_size,
    place,
    resized,
)
from recon_server.mri.reconstruction.solving import Solved, Task, solve
from recon_server.mri.reconstruction.unit import MriUnit


class CartesianUnit(MriUnit):
    @property
    def rows(self) -> int:
        return max(fitting_size(frame.lines, self.encoding.encoded.matrix[1]) for frame in self.frames)

    @property
    def memory_bytes(self) -> int:
        pixels = self._resampled_size((self.encoding.encoded.matrix[0], self.rows))
        coils = self.frames[0].coils
        return int(8 * pixels * (4 * coils + len(self.frames) * (3 * min(coils, 16) + 24)))

    def _imaged(self, findings: Findings, cancelled: Callable[[], bool], carry: Any) -> UnitResult:
        encoded, solver, rows = self.encoding.encoded, self.settings.solver, self.rows
        warnings: list[str] = []
        if rows > encoded.matrix[1]:
            warnings.append(
                f"the lines do not fit the encoded matrix of {encoded.matrix[1]}, so it was enlarged"
            )
        planes = [index for index, frame in enumerate(self.frames) for _ in frame]
        raw = place(Readouts(r for frame in self.frames for r in frame), encoded.matrix[0], planes)
        mixing = Mixing.of(raw.data, raw.outer_samples(), self.whitening)
        direct = solver == "zero-filled" or (solver == "auto" and not raw.has_gaps)
        if self.settings.coils or not direct:
            mixing = mixing.compressed(resized(raw.data, min(64, encoded.matrix[0]), -1), self.settings.coils)
        # Whole readouts are transformed at once, which leaves FFTs along y alone for the iterations.
        hybrid = direct or raw.is_whole_readouts
        lines = self._mixed(raw, mixing, hybrid)
        fov_mm = (encoded.fov_mm[0] * lines.data.shape[-1] / encoded.matrix[0], encoded.fov_mm[1])
        if direct:
            images = to_image(lines.on_grid(len(self.frames), rows)[0], (-2,)).swapaxes(0, 1)
            solved = Solved(images, {"solver": "zero-filled" if raw.has_gaps else "direct"}, {})
        else:
            previous = None if carry is None else carry[0] * np.float32(carry[1] / mixing.unit)
            task = replace(self._task(lines, mixing, hybrid, fov_mm), previous=previous)
            solved = solve(task, self.settings, cancelled, warnings)
        # A solver fills the missing side along y by itself.
        bands = {
            -1: band_of(raw.columns, encoded.matrix[0]),
            -2: None if raw.has_gaps else band_of(raw.lines, rows),
        }
        images_out = self._images(solved.images, fov_mm, bands, mixing, solved.method)
        carry = None if direct or self.chain is None else (solved.images, mixing.unit)
        return UnitResult(images_out, warnings, solved.history, carry)

    def _mixed(self, raw: Lines, mixing: Mixing, hybrid: bool) -> Lines:
        mixed = replace(raw, data=mixing(raw.data))
        return mixed.along_x(self.columns) if hybrid else mixed

    def _task(self, lines: Lines, mixing: Mixing, hybrid: bool, fov_mm: tuple[float, float]) -> Task:
        frames, rows = len(self.frames), self.rows
        shape = (rows, lines.data.shape[-1])
        support = self._support_on(shape, fov_mm)
        mean, mean_mask = lines.averaged(rows if frames > 1 else min(CALIBRATION_SIZE, rows))

        def operator(maps: Array, mask: Array) -> cs.Operator:
            return cs.CartesianLines(maps, mask[..., 0]) if hybrid else cs.CartesianPoints(maps, mask)

        def model(maps: Array, coils: slice) -> cs.Problem:
            kept_maps, samples = maps, lines.data[coils]
            if frames > 1 and hybrid and not self.settings.coils:  # one frame would not repay the cost
                compress = ColumnCompression(maps)
                kept_maps, samples = compress(maps), compress(samples)
            data, mask = replace(lines, data=samples).on_grid(frames, rows)
            if frames == 1:
                return cs.Problem(operator(kept_maps, mask[0]), data[0], mixing.sigma, support=support)
            joint = operator(kept_maps, mask)
            start = np.broadcast_to(operator(maps, mean_mask).adjoint(mean[coils]), joint.shape)
            return cs.Problem(joint, data, mixing.sigma, start, support)

        own = centre = _calibration_block(mean, mean_mask, hybrid)
        if self.calibration:
            reference = place(self.calibration, self.encoding.encoded.matrix[0])
            reference_mean = self._mixed(reference, mixing, hybrid).averaged(min(CALIBRATION_SIZE, rows))
            centre = _calibration_block(*reference_mean, hybrid)
        return Task(shape, frames, len(lines.data), model, centre, own, phase_axes=(0,) if hybrid else (0, 1))


def _calibration_block(data: Array, mask: Array, hybrid: bool) -> Array | None:
    """The fully sampled centre (coil, ky, kx) of k-space, or of (ky, x) space, if there is enough."""
    rows, columns = central_block(mask)
    data = resized(data, rows, -2)
    if hybrid:  # few lines are made up for with more of the readout
        columns = min(CALIBRATION_SIZE * (1 if rows >= 16 else 2), data.shape[-1])
    if min(rows, columns) < LEAST_LINES:
        return None
    return resized(to_kspace(data, (-1,)) if hybrid else data, columns, -1)
