"""Groups of similar patches, each filtered with its own covariance (Lebrun, Buades and Morel 2013)."""

import numpy as np

from recon_server.cs.arrays import Array, fill
from recon_server.cs.shrinkage import Shrinkage
from recon_server.cs.transforms.base import Transform
from recon_server.cs.transforms.undecimated import UndecimatedWavelet

_SIDE = 5  # of a patch, in pixels
_STRIDE = 4  # between the patches that lead a group; under `_SIDE`, so that they cover every pixel
_REACH = 10  # how far a group's members may lie from its leader
_MEMBERS = 24  # about as many as a patch has pixels, the fewest that show a covariance
_RELEARN_EVERY = 4  # iterations; the filters are the dear part, and change slowly


class PatchGroups(Transform):
    """Patches are matched once, in `guide` (..., y, x): a first reconstruction whose phase has been removed.

    `shrink` filters the real part in the groups. The imaginary part has little structure left, and is
    shrunk in wavelets. Coefficients are (group, member, pixel).
    """

    tight = False

    def __init__(self, guide: Array) -> None:
        self._shape = guide.shape
        images = guide.real.reshape(-1, *guide.shape[-2:])
        self._pixels = np.concatenate(
            [_groups(image) + index * image.size for index, image in enumerate(images)]
        )
        self._counts = np.bincount(self._pixels.ravel(), minlength=guide.size)
        self._wavelet = UndecimatedWavelet(guide.shape)
        self._filters, self._calls = np.zeros(0, np.float32), 0

    def forward(self, x: Array) -> Array:
        return np.asarray(x.ravel()[self._pixels])

    def adjoint(self, z: Array) -> Array:
        if np.iscomplexobj(z):
            return np.asarray(self.adjoint(z.real) + 1j * self.adjoint(z.imag))
        return np.bincount(self._pixels.ravel(), z.ravel(), len(self._counts)).reshape(self._shape)

    def shrink(self, x: Array, rule: Shrinkage, threshold: float, out: Array | None = None) -> Array:
        if threshold <= 0:
            return fill(out, x.copy())
        patches = self.forward(x.real / threshold)
        means = patches.mean(axis=1, keepdims=True)
        patches -= means
        if self._calls % _RELEARN_EVERY == 0:
            covariance = (patches.swapaxes(1, 2) @ patches / _MEMBERS).astype(float)
            self._filters = np.linalg.solve(covariance + np.eye(_SIDE**2), covariance).astype(np.float32)
        self._calls += 1
        out = self._wavelet.shrink(x, rule, threshold, out)
        out.real = (
            self.adjoint(patches @ self._filters + means) * threshold / self._counts.reshape(self._shape)
        )
        return out


def _groups(image: Array) -> Array:
    """Flat pixel indices (group, member, pixel), periodic at the edges."""
    rows, columns = image.shape
    tops, lefts = np.arange(0, rows, _STRIDE), np.arange(0, columns, _STRIDE)
    box_rows, box_columns = (
        ((np.arange(size) - starts[:, None]) % size < _SIDE).astype(np.float32)
        for size, starts in ((rows, tops), (columns, lefts))
    )
    shifts = np.mgrid[-_REACH : _REACH + 1, -_REACH : _REACH + 1].reshape(2, -1).T
    distances = np.stack(
        [box_rows @ (image - np.roll(image, -s, (0, 1))) ** 2 @ box_columns.T for s in shifts], -1
    )
    distances[..., len(shifts) // 2] = -1  # each patch is in its own group, so every pixel is covered
    chosen = shifts[np.argpartition(distances, _MEMBERS)[..., :_MEMBERS]]
    y = ((tops[:, None, None] + chosen[..., 0])[..., None, None] + np.arange(_SIDE)[:, None]) % rows
    x = ((lefts[:, None] + chosen[..., 1])[..., None, None] + np.arange(_SIDE)) % columns
    return np.asarray(y * columns + x).reshape(-1, _MEMBERS, _SIDE**2)
