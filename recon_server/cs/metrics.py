"""Image quality against a reference."""

import numpy as np

from recon_server.cs.arrays import Array


def object_mask(reference: Array) -> Array:
    """Pixels (y, x) above 8 % of the 99.5th percentile of the frame average, with holes filled."""
    from scipy.ndimage import binary_fill_holes

    mean = np.abs(reference).reshape(-1, *reference.shape[-2:]).mean(axis=0)
    mask: Array = binary_fill_holes(mean > 0.08 * np.percentile(mean, 99.5))
    return mask


def fit_scale(image: Array, reference: Array, mask: Array) -> Array:
    """The magnitude of `image` times its least-squares scale onto the reference's, within `mask`."""
    magnitude = np.abs(image).astype(float)
    ours, theirs = magnitude[..., mask], np.abs(reference)[..., mask]
    scaled: Array = magnitude * (np.sum(ours * theirs) / (np.sum(ours**2) or 1.0))
    return scaled


def object_psnr(image: Array, reference: Array) -> float:
    """PSNR in dB of magnitudes inside the object, after a least-squares scale; peak: the reference's."""
    mask, truth = object_mask(reference), np.abs(reference).astype(float)
    error = np.mean((fit_scale(image, truth, mask) - truth)[..., mask] ** 2)
    return float(10 * np.log10(truth.max() ** 2 / error)) if error else float("inf")
