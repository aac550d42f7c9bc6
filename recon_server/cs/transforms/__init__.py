"""Sparsifying transforms, and the table that names them."""

from collections.abc import Callable

from recon_server.cs.options import Options
from recon_server.cs.transforms.base import Identity, Transform
from recon_server.cs.transforms.undecimated import UndecimatedWavelet

TRANSFORMS: dict[str, Callable[[tuple[int, ...], Options], Transform]] = {
    "identity": lambda shape, options: Identity(),
    "ti-wavelet": lambda shape, options: UndecimatedWavelet(
        shape, options.wavelet or "haar", options.levels or 2
    ),
}

__all__ = ["TRANSFORMS", "Identity", "Transform", "UndecimatedWavelet"]
