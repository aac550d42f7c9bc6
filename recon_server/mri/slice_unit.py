"""The reconstruction of one 2-D Cartesian image."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from recon_server import cs
from recon_server.core.image import Image
from recon_server.core.modality import UnitResult, WorkUnit
from recon_server.cs.arrays import Array
from recon_server.cs.fourier import to_image, to_kspace
from recon_server.mri import coils, espirit
from recon_server.mri.header import Encoding
from recon_server.mri.kspace import Lines, Readouts, place, resized, to_recon_axis
from recon_server.mri.noise import Whitening, estimate_sigma
from recon_server.mri.settings import MriSettings

CALIBRATION_SIZE = 24


@dataclass(frozen=True)
class _Solved:
    images: Array  # (coil or 1, y, x), complex
    method: dict[str, Any]
    history: dict[str, list[float]]


@dataclass(frozen=True)
class SliceUnit(WorkUnit):
    """`template` is the finished image but for its pixels and method."""

    name: str
    readouts: Readouts
    calibration: Readouts
    encoding: Encoding
    whitening: Whitening | None
    settings: MriSettings
    template: Image

    @property
    def label(self) -> str:
        return self.name

    @property
    def rows(self) -> int:
        """The encoded matrix, grown if the lines do not fit."""
        lines = self.readouts.lines
        return max(self.encoding.encoded.matrix[1], -2 * min(lines), 2 * max(lines) + 1)

    @property
    def memory_bytes(self) -> int:
        encoded, recon = self.encoding.encoded, self.encoding.recon
        fine = [recon.matrix[i] * max(encoded.fov_mm[i] / recon.fov_mm[i], 1) for i in (0, 1)]
        pixels = max(self.rows, fine[1]) * max(encoded.matrix[0], fine[0])
        return int(8 * pixels * (5 * self.readouts.coils + 24))

    def reconstruct(self, cancelled: Callable[[], bool], carry: Any = None) -> UnitResult:
        encoded, recon, settings = self.encoding.encoded, self.encoding.recon, self.settings
        warnings: list[str] = []
        if self.rows > encoded.matrix[1]:
            warnings.append(
                f"the lines do not fit the encoded matrix of {encoded.matrix[1]}, so it was enlarged"
            )
        raw = place(self.readouts, encoded.matrix[0])
        # A power of two keeps squares within single precision and changes no digit.
        unit = 2.0 ** math.frexp(float(np.abs(raw.data.view(np.float32)).max()))[1]
        mixing = (self.whitening.matrix if self.whitening else np.eye(len(raw.data))) / unit
        sigma = estimate_sigma(coils.mix(mixing, raw.outer_samples()))
        if self.whitening:  # the data's own figure is an upper bound, and knows of averaging
            sigma = min(sigma, self.whitening.sigma / unit)
        has_gaps = len(raw.lines) <= raw.lines[-1] - raw.lines[0]
        direct = settings.solver == "zero-filled" or (settings.solver == "auto" and not has_gaps)
        if settings.coils or (not direct and len(mixing) > 8):
            central = coils.mix(mixing, resized(raw.data, min(64, encoded.matrix[0]), -1))
            mixing = coils.compression_matrix(central, sigma, settings.coils) @ mixing
        lines = self._without_oversampling(raw, mixing)
        if direct:
            images = to_image(lines.on_grid(lines.data, self.rows), (-2,))
            solved = _Solved(images, {"solver": "zero-filled" if has_gaps else "direct"}, {})
        else:
            solved = self._solve(lines, mixing, sigma, warnings, cancelled)
        fov_x = encoded.fov_mm[0] * lines.data.shape[-1] / encoded.matrix[0]
        images = to_recon_axis(solved.images, -1, fov_x, recon.fov_mm[0], recon.matrix[0])
        images = to_recon_axis(images, -2, encoded.fov_mm[1], recon.fov_mm[1], recon.matrix[1])
        pixels = flipped(coils.root_sum_of_squares(images) * np.float32(unit), settings.flip)
        method = solved.method | {"coils": len(mixing), "whitened": self.whitening is not None}
        return UnitResult([replace(self.template, pixels=pixels, method=method)], warnings, solved.history)

    def _without_oversampling(self, raw: Lines, mixing: Array) -> Lines:
        """Virtual coils in (ky, x) space, cropped to the recon FOV."""
        encoded, recon = self.encoding.encoded, self.encoding.recon
        ratio = min(recon.fov_mm[0] / encoded.fov_mm[0], 1)
        columns = max(math.ceil(encoded.matrix[0] * ratio - 1e-3), 1)
        hybrid = resized(to_image(coils.mix(mixing, raw.data), (-1,)), columns, -1)
        return Lines(hybrid, raw.lines, np.ones(columns, bool))

    def _solve(
        self, lines: Lines, mixing: Array, sigma: float, warnings: list[str], cancelled: Callable[[], bool]
    ) -> _Solved:
        data = lines.on_grid(lines.data, self.rows)
        shape = (self.rows, data.shape[-1])
        sampled = np.isin(np.arange(self.rows) - self.rows // 2, lines.lines)
        options = self.settings
        if options.solver == "auto" and options.transform in (None, "ti-wavelet"):
            options = options.with_defaults(shrinkage="wiener")

        def solve(maps: Array, data: Array) -> cs.Result:
            problem = cs.Problem(cs.CartesianLines(maps, sampled), data, sigma)
            return cs.solve(problem, options, cancelled=cancelled)

        own = centre = _centre(lines)
        if len(data) > 1 and options.maps == "auto":
            if self.calibration:
                reference = place(self.calibration, self.encoding.encoded.matrix[0])
                centre = _centre(self._without_oversampling(reference, mixing))
            if centre is not None:
                result = solve(espirit.espirit_maps(centre, shape, own), data)
                return _Solved(result.image[None], result.parameters | {"maps": "espirit"}, result.history)
            warnings.append(
                f"there are not {espirit.LEAST_LINES} adjacent central lines to calibrate the coils from, "
                "so each coil was reconstructed on its own; aliasing may remain"
            )
        smooth = np.ones_like(data) if own is None else espirit.low_resolution(own, shape)
        results = [
            solve(np.exp(1j * np.angle(low))[None], coil[None])
            for low, coil in zip(smooth, data, strict=True)
        ]
        images = np.stack([result.image for result in results])
        return _Solved(images, results[0].parameters | {"maps": "none"}, results[0].history)


def _centre(lines: Lines) -> Array | None:
    """The calibration block (coil, ky, kx) of lines in (ky, x) space, if there is one."""
    hybrid = lines.centre(CALIBRATION_SIZE, lines.data.shape[-1])
    if hybrid.shape[1] < espirit.LEAST_LINES:
        return None
    # Few lines are made up for with more of the readout.
    columns = min(CALIBRATION_SIZE * (1 if hybrid.shape[1] >= 16 else 2), hybrid.shape[-1])
    return resized(to_kspace(hybrid, (-1,)), columns, -1)


def flipped(pixels: Array, flip: str) -> Array:
    """Mirrored about pixel n // 2, which is what reversing k-space does."""
    for name, axis in (("y", -2), ("x", -1)):
        if name in flip:
            pixels = np.roll(np.flip(pixels, axis), 1 - pixels.shape[axis] % 2, axis)
    return pixels
