"""What a solver may ask of a sparsifying transform."""

from abc import ABC, abstractmethod

import numpy as np

from recon_server.cs.arrays import Array, fill, norm, white_noise
from recon_server.cs.shrinkage import Shrinkage


class Transform(ABC):
    """A linear map Ψ from images of one shape to one array of coefficients.

    It is `tight` if ΨᴴΨ = I, and `orthogonal` if also ΨΨᴴ = I. One that is not tight says so and overrides
    `shrink`; solvers that rebuild the image from its coefficients then refuse it.
    `weights` scales the threshold of each coefficient; 0 leaves it unpenalised.
    An instance may hold scratch space, so it serves one solver at a time.
    """

    orthogonal = False
    tight = True
    weights: float | Array = 1.0

    @abstractmethod
    def forward(self, x: Array) -> Array: ...

    @abstractmethod
    def adjoint(self, z: Array) -> Array: ...

    def shrink(self, x: Array, rule: Shrinkage, threshold: float, out: Array | None = None) -> Array:
        """Ψᴴ T(Ψ x). `out` must not be `x`."""
        return fill(out, self.adjoint(rule(self.forward(x), threshold * self.weights)))

    def penalty(self, x: Array) -> float:
        """The weighted ℓ1 norm of Ψ x."""
        return float(np.sum(np.abs(self.forward(x)) * self.weights, dtype=float))

    def magnitudes(self, x: Array) -> Array:
        """Of the penalised coefficients, flat, and each over its weight so that one threshold suits all."""
        sizes = np.abs(self.forward(x))
        weights = np.broadcast_to(np.asarray(self.weights, sizes.dtype), sizes.shape)
        penalised: Array = sizes[weights > 0] / weights[weights > 0]
        return penalised

    def squared_norm(self, like: Array) -> float:
        """‖Ψ‖² on images like this one, or a little above."""
        if self.tight:
            return 1.0
        x = white_noise(like, np.random.default_rng(0))
        for _ in range(12):
            x = self.adjoint(self.forward(x / (norm(x) or 1.0)))
        return 1.1 * norm(x) or 1.0


class Identity(Transform):
    orthogonal = True

    def forward(self, x: Array) -> Array:
        return x

    def adjoint(self, z: Array) -> Array:
        return z
