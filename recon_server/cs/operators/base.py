"""What a solver may ask of a forward model."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from recon_server.cs.arrays import Array, fill, norm


class Operator(ABC):
    """A linear map A on images of one `shape` and `dtype`.

    A model defines `forward` and `adjoint`, and overrides the rest where it knows a faster or better way.
    Real images may have complex data: `adjoint` then returns the real part.
    An instance may hold scratch space, so it serves one solver at a time.
    """

    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    @abstractmethod
    def forward(self, x: Array) -> Array: ...

    @abstractmethod
    def adjoint(self, y: Array) -> Array: ...

    def normal(self, x: Array, out: Array | None = None) -> Array:
        """AᴴA x. `out` must not be `x`."""
        return fill(out, self.adjoint(self.forward(x)))

    def backproject(self, y: Array) -> Array:
        """The model's direct linear image of `y`, at the image's own scale: zero filling, gridding, FBP."""
        return self.adjoint(y) / self.lipschitz

    def precondition(self, x: Array) -> Array:
        """A positive definite approximation of (AᴴA)⁻¹ x, up to a factor."""
        return x

    @cached_property
    def lipschitz(self) -> float:
        """‖A‖², or a little above."""
        x = np.random.default_rng(0).standard_normal(self.shape).astype(self.dtype)
        largest = 0.0
        for _ in range(100):
            x = self.normal(x / norm(x))
            largest, previous = norm(x), largest
            if largest - previous <= 1e-3 * largest:
                break
        return 1.05 * largest or 1.0  # power iteration approaches from below


class Masked(Operator):
    """`model` applied to the pixels in `mask` only."""

    def __init__(self, model: Operator, mask: Array) -> None:
        self._model, self._mask = model, np.asarray(mask, bool)
        self.shape, self.dtype = model.shape, model.dtype

    def forward(self, x: Array) -> Array:
        return self._model.forward(x * self._mask)

    def adjoint(self, y: Array) -> Array:
        image: Array = self._model.adjoint(y) * self._mask
        return image

    def normal(self, x: Array, out: Array | None = None) -> Array:
        product = self._model.normal(x * self._mask, out)
        product *= self._mask
        return product

    @cached_property
    def lipschitz(self) -> float:
        return self._model.lipschitz


class Matrix(Operator):
    """A dense matrix (measurement, sample) on 1-D signals."""

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix if np.issubdtype(matrix.dtype, np.inexact) else matrix.astype(float)
        self.shape, self.dtype = (matrix.shape[1],), self.matrix.dtype

    def forward(self, x: Array) -> Array:
        return self.matrix @ x

    def adjoint(self, y: Array) -> Array:
        return (y.conj() @ self.matrix).conj()

    @cached_property
    def lipschitz(self) -> float:
        return float(np.linalg.norm(self.matrix, 2)) ** 2 or 1.0
