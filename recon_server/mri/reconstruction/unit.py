"""What every MRI work unit holds, and the last steps that all share."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from recon_server.core.findings import Findings
from recon_server.core.image import Image
from recon_server.core.modality import UnitResult, WorkUnit
from recon_server.cs.arrays import Array, energy
from recon_server.cs.fourier import to_image, to_kspace
from recon_server.mri.corrections import partial_fourier
from recon_server.mri.corrections.acquired import Acquired
from recon_server.mri.corrections.coils import Mixing
from recon_server.mri.corrections.steps import corrected
from recon_server.mri.reconstruction.kspace import resized


@dataclass(frozen=True, kw_only=True)
class MriUnit(Acquired, WorkUnit):
    """`templates` are the finished images but for pixels and method: one a frame, or one a partition.

    `support` is on the recon grid.
    """

    name: str
    templates: list[Image]
    support: Array | None = None
    chain: Any = None

    @property
    def label(self) -> str:
        return self.name

    def reconstruct(self, cancelled: Callable[[], bool], carry: Any = None) -> UnitResult:
        findings = Findings()
        result = corrected(self, findings)._imaged(findings, cancelled, carry)
        return result.with_findings(findings, self.label)

    def assess(self) -> Findings:
        findings = Findings()
        corrected(self, findings)
        return findings

    @abstractmethod
    def _imaged(self, findings: Findings, cancelled: Callable[[], bool], carry: Any) -> UnitResult:
        """The steps from corrected readouts to images."""

    @property
    def columns(self) -> int:
        """The readout's pixels once its oversampling is removed."""
        encoded, recon = self.encoding.encoded, self.encoding.recon
        return max(math.ceil(encoded.matrix[0] * min(recon.fov_mm[0] / encoded.fov_mm[0], 1) - 1e-3), 1)

    def _resampled_size(self, grid: Iterable[int]) -> float:
        """The most pixels on the way from a grid (x, y, ...) to the recon space."""
        encoded, recon = self.encoding.encoded, self.encoding.recon
        fine = (recon.matrix[i] * max(encoded.fov_mm[i] / recon.fov_mm[i], 1) for i in range(3))
        return math.prod(map(max, grid, fine))

    def _support_on(self, shape: tuple[int, ...], fov_mm: tuple[float, ...]) -> Array | None:
        """The support on a grid (y, x) that covers `fov_mm` (x, y)."""
        if self.support is None:
            return None
        mask = _flipped(self.support, self.settings.flip)
        for axis, size, fov, recon_fov in zip(
            (1, 0), shape[::-1], fov_mm, self.encoding.recon.fov_mm, strict=False
        ):
            length = mask.shape[axis]
            places = np.rint((np.arange(size) - size // 2) * fov / size * length / recon_fov) + length // 2
            mask = mask.take(places.astype(int), axis, mode="clip")
        return mask

    def _images(
        self,
        components: Iterable[Array],
        fov_mm: tuple[float, ...],
        bands: Mapping[int, partial_fourier.Band | None],
        mixing: Mixing,
        method: Mapping[str, Any],
    ) -> list[Image]:
        """From complex (frame or z, y, x) images over `fov_mm` (x, y and perhaps z). `bands` is by axis."""
        recon, total = self.encoding.recon, np.zeros(1, np.float32)
        completes = self.settings.partial_fourier and self.settings.solver != "zero-filled"
        partial = {axis: band for axis, band in bands.items() if band and completes}
        for image in components:
            for axis, band in partial.items():
                image = partial_fourier.completed(image, axis, band)
            for index, fov in enumerate(fov_mm):
                image = _to_recon_axis(image, -1 - index, fov / recon.fov_mm[index], recon.matrix[index])
            total = total + energy(image)
        pixels = _flipped(np.sqrt(total) * np.float32(mixing.unit), self.settings.flip)
        method = {**method, "coils": len(mixing.matrix), "whitened": self.whitening is not None}
        method |= {"partial_fourier": True} if partial else {}
        return [replace(t, pixels=p, method=method) for t, p in zip(self.templates, pixels, strict=True)]


def _to_recon_axis(image: Array, axis: int, fov_ratio: float, size: int) -> Array:
    """Resample a complex image to the recon space's pixel size, and crop or pad it to `size`."""
    length, fine = image.shape[axis], max(round(size * fov_ratio), 1)
    if fine != length:
        image = to_image(resized(to_kspace(image, (axis,)), fine, axis), (axis,)) * (fine / length) ** 0.5
    return resized(image, size, axis)


def _flipped(pixels: Array, flip: str) -> Array:
    """Mirrored about pixel n // 2, which is what reversing k-space does."""
    for name, axis in (("y", -2), ("x", -1)):
        if name in flip:
            pixels = np.roll(np.flip(pixels, axis), 1 - pixels.shape[axis] % 2, axis)
    return pixels
