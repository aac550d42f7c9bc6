"""What a reconstruction hands to the last steps: complex images, and how to read them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from recon_server.cs.arrays import Array
from recon_server.mri.corrections.coils import Mixing
from recon_server.mri.corrections.partial_fourier import Band
from recon_server.mri.reconstruction.result_check import Crop, Fit


@dataclass(frozen=True)
class Solved:
    """`images` has complex (frame or z, y, x) components that add in squares: coils, or sets of maps.

    It is an array, or for a large volume an iterable that is read once. `fit` says how well they
    explain the data.
    """

    images: Array | Iterable[Array]
    method: dict[str, Any]
    history: dict[str, list[float]] = field(default_factory=dict)
    fit: Fit = field(default_factory=Fit)

    @classmethod
    def stacked(cls, parts: Sequence[Self]) -> Self:
        """Planes or frames that were solved apart, in order, with the method of the middle one."""
        middle = parts[len(parts) // 2]
        images = np.concatenate([np.asarray(part.images) for part in parts], axis=1)
        return cls(images, middle.method, middle.history, sum((part.fit for part in parts), Fit()))


@dataclass(frozen=True, kw_only=True)
class Formed:
    """`solved` covers `fov_mm` (x, y, and z for a volume), in the coils and the unit of `mixing`.

    `bands` says, by axis, where partial Fourier left one side of k-space empty. `method` says more.
    `crop` is what removing the readout's oversampling took away.
    """

    solved: Solved
    fov_mm: tuple[float, ...]
    mixing: Mixing
    bands: Mapping[int, Band | None] = field(default_factory=dict)
    method: Mapping[str, Any] = field(default_factory=dict)
    crop: Crop | None = None


class Previous(NamedTuple):
    """The frame before, which a sequential solve starts from."""

    images: Array
    unit: float

    def start_for(self, mixing: Mixing) -> Array:
        return self.images * np.float32(self.unit / mixing.unit)
