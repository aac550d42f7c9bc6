"""Several models side by side, so that one prior can span their images."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from recon_server.cs.arrays import Array
from recon_server.cs.operators.base import Operator


class Stacked(Operator):
    """Images and data gain a first axis, with an entry for each of the `parts`, which have one shape."""

    def __init__(self, parts: Sequence[Operator]) -> None:
        self._parts = parts
        self.shape, self.dtype = (len(parts), *parts[0].shape), parts[0].dtype

    def forward(self, x: Array) -> Array:
        return np.stack([part.forward(image) for part, image in zip(self._parts, x, strict=True)])

    def adjoint(self, y: Array) -> Array:
        return np.stack([part.adjoint(data) for part, data in zip(self._parts, y, strict=True)])

    def normal(self, x: Array, out: Array | None = None) -> Array:
        out = np.empty(self.shape, self.dtype) if out is None else out
        for part, image, product in zip(self._parts, x, out, strict=True):
            part.normal(image, product)
        return out

    @cached_property
    def lipschitz(self) -> float:
        return max(part.lipschitz for part in self._parts)
