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
from recon_server.mri.corrections import partial_fourier
from recon_server.mri.corrections.acquired import Acquired
from recon_server.mri.corrections.coils import Mixing
from recon_server.mri.corrections.steps import corrected
from recon_server.mri.reconstruction import recon_space, result_check
from recon_server.mri.reconstruction.formed import Formed, Previous, Solved
from recon_server.mri.reconstruction.result_check import Crop


@dataclass(frozen=True, kw_only=True)
class MriUnit(Acquired, WorkUnit):
    """`templates` are the finished images but for pixels and method: one a frame, or one a partition.

    The frames are `contrasts`, or else times. Those at the places `lent` only help the others, and give no
    image. `support` is on the recon grid.
    """

    name: str
    templates: list[Image]
    contrasts: bool = False
    lent: frozenset[int] = frozenset()
    support: Array | None = None
    chain: Any = None

    @property
    def label(self) -> str:
        return self.name

    def reconstruct(self, cancelled: Callable[[], bool], carry: Any = None) -> UnitResult:
        findings = Findings()
        unit = corrected(self, findings)
        formed = unit._imaged(findings, cancelled, carry)
        if isinstance(formed, UnitResult):
            return formed.with_findings(findings, self.label)
        pixels, crop = unit._combined(formed)
        unit._check(pixels, formed, crop, findings)
        images = unit._labelled(pixels, formed)
        result = UnitResult(images, history=formed.solved.history, carry=self._carry(formed))
        return result.with_findings(findings, self.label)

    def assess(self) -> Findings:
        findings = Findings()
        corrected(self, findings)
        return findings

    @abstractmethod
    def _imaged(
        self, findings: Findings, cancelled: Callable[[], bool], previous: Previous | None, /
    ) -> Formed | UnitResult:
        """The steps from corrected readouts to complex images."""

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
        mask = recon_space.flipped(self.support, self.settings.flip, 2)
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
        formed = Formed(solved=Solved(components, dict(method)), fov_mm=fov_mm, mixing=mixing, bands=bands)
        return self._labelled(self._combined(formed)[0], formed)

    def _partial_bands(self, formed: Formed) -> dict[int, partial_fourier.Band]:
        completes = self.settings.partial_fourier and self.settings.solver != "zero-filled"
        return {axis: band for axis, band in formed.bands.items() if band and completes}

    def _combined(self, formed: Formed) -> tuple[Array, Crop]:
        """The root sum of squares of the components, in the recon space."""
        recon, dimensions, total = self.encoding.recon, len(formed.fov_mm), np.zeros(1, np.float32)
        for image in formed.solved.images:
            for axis, band in self._partial_bands(formed).items():
                image = partial_fourier.completed(image, axis, band)
            total = total + energy(recon_space.resampled(image, formed.fov_mm, recon))
        kept = recon_space.cropped(total, dimensions, recon)
        crop = Crop(float(total.sum()), float(kept.sum()), kept.size / total.size)
        return recon_space.flipped(
            np.sqrt(kept) * np.float32(formed.mixing.unit), self.settings.flip, dimensions
        ), crop

    def _check(self, pixels: Array, formed: Formed, crop: Crop, findings: Findings) -> None:
        counters = ("slice", "contrast", "set", "repetition", "phase")
        is_whole_scan = all(self.encoding.count(counter) == 1 for counter in counters)
        noise_energy = len(formed.mixing.matrix) * (formed.mixing.sigma * formed.mixing.unit) ** 2
        result_check.check_not_empty(pixels, noise_energy if is_whole_scan else None, findings)
        result_check.check_fit(formed.solved.fit, next(iter(self.frames[0])).trajectory is None, findings)
        for each in filter(None, (formed.crop, crop)):
            result_check.check_crop(each, findings)

    def _labelled(self, pixels: Array, formed: Formed) -> list[Image]:
        method = {**formed.solved.method, **formed.method}
        method |= {"coils": len(formed.mixing.matrix), "whitened": self.whitening is not None}
        method |= {"partial_fourier": True} if self._partial_bands(formed) else {}
        return [replace(t, pixels=p, method=method) for t, p in zip(self.templates, pixels, strict=True)]

    def _carry(self, formed: Formed) -> Previous | None:
        """Only a solver's image is worth starting the next frame from."""
        if self.chain is None or not formed.solved.history:
            return None
        return Previous(np.asarray(formed.solved.images), formed.mixing.unit)
