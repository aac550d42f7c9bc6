"""From what a detector row recorded to line integrals: flats, darks, −log, dead pixels and rings.

A sinogram is (view, column).
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from recon_server.cs.arrays import Array

_MOST_VIEWS = 128  # enough for a column's statistics
_WIDEST_DEFECT = 3
MAD = 1.4826  # a normal distribution's deviation over its median absolute deviation


def looks_like_intensity(raw: Array) -> bool:
    """Air is the brightest part of an intensity, and the darkest of line integrals."""
    finite = np.where(np.isfinite(raw), raw, 0)
    profile = np.median(finite, axis=0) + finite.mean(axis=0)
    ends = np.median(profile[:5]) + np.median(profile[-5:])
    return bool(ends / 2 > profile.mean() > 0)


def open_beam(raw: Array) -> float:
    """The intensity in air, for a scan without flats: the middle of the brightest cluster of values."""
    values = raw[np.isfinite(raw)]
    if not values.size:
        return 0.0
    level = float(np.percentile(values, 99))
    spread = 4 * noise_level(np.where(np.isfinite(raw), raw, level))
    for _ in range(3):
        level = float(np.median(values[values >= level - spread]))
    return level


def line_integrals(raw: Array, flat: Array | float, dark: Array | float) -> Array:
    """−log of the transmission; NaN where a pixel gave nothing to take the logarithm of."""
    gain = np.broadcast_to(flat - dark, raw.shape[1:])
    lit = gain[gain > 0]
    alive = gain > 0.01 * (np.median(lit) if lit.size else np.inf)
    signal = raw - dark
    with np.errstate(all="ignore"):
        integrals = np.where(alive & (signal > 0), -np.log(signal / gain), np.nan)
    # A run of dark pixels in a column that otherwise works is an opaque object, not a defect.
    starved = alive & (signal <= 0) & (signal > 0).any(axis=0)
    starved &= np.roll(starved, 1, 1) | np.roll(starved, -1, 1)
    if starved.any():
        integrals[starved] = np.max(integrals[np.isfinite(integrals)], initial=0)
    return integrals


def filled(sinogram: Array, bad: Array) -> Array:
    """With the `bad` samples interpolated along their view."""
    result, columns = sinogram.copy(), np.arange(sinogram.shape[1])
    for view in np.flatnonzero(bad.any(axis=1)):
        good = ~bad[view]
        result[view] = np.interp(columns, columns[good], sinogram[view, good]) if good.any() else 0
    return result


def noise_level(sinogram: Array) -> float:
    """The deviation of one sample, from third differences along the views."""
    differences = np.diff(_some_views(sinogram), 3, axis=1)
    return MAD * float(np.median(np.abs(differences))) / 20**0.5 if differences.size else 0.0


def defective_columns(sinogram: Array) -> Array:
    """Marks the narrow runs of columns without which their surroundings are far smoother.

    The edge of an object that is centred on the axis also stays in one column, but bridging it leaves a kink.
    """
    views, columns = _some_views(sinogram), sinogram.shape[1]
    bad = np.zeros(columns, bool)
    if columns < 16:
        return bad
    views = np.pad(views, ((0, 0), (8, 8)), "reflect")
    roughness = np.pad(np.abs(np.diff(views, 2, axis=1)).mean(axis=0), 1, "edge")
    suspect = roughness > 3 * _running_median(roughness, 17) + 1e-4 * np.abs(views).max()
    for column in sorted(np.flatnonzero(suspect[8:-8]) + 8, key=lambda at: -roughness[at]):
        if bad[max(column - 9, 0) : column - 6].any():
            continue
        for width in range(1, _WIDEST_DEFECT + 1):
            starts = range(column - width + 1, column + 1)
            left, start = min((_left_after_bridging(views, start, width), start) for start in starts)
            if left < 0.25:
                bad[max(start - 8, 0) : start + width - 8] = True
                break
    return bad


def _left_after_bridging(views: Array, start: int, width: int) -> float:
    """The share of the roughness round some columns that remains when they are interpolated."""
    patch = views[:, start - 2 : start + width + 2].copy()
    before = np.abs(np.diff(patch, 2, axis=1)).mean()
    patch[:, 1:-1] = np.linspace(patch[:, 1], patch[:, -2], width + 2, axis=1)
    return float(np.abs(np.diff(patch, 2, axis=1)).mean() / before)


def stripes(sinogram: Array) -> Array:
    """Each column's offset, which would draw a ring, from the steps between columns that all views share.

    It is scaled down by as much as noise explains, so a scan without rings is left alone.
    """
    from scipy.fft import dct, idct

    views, columns = _some_views(sinogram), sinogram.shape[1]
    if len(views) < 8 or columns < 16:
        return np.zeros(columns)
    steps = np.diff(views, axis=1)
    steps -= _running_median(steps, 9, mean_of_middle=True)
    shared = np.median(steps, axis=0)
    chance = (1.25 * MAD * np.median(np.abs(steps - shared), axis=0)) ** 2 / len(views)
    spread = MAD * float(np.median(np.abs(shared)))
    real = max(spread**2 - 1.5 * float(np.median(chance)), 0)
    if real == 0:
        return np.zeros(columns)
    # Far larger steps are edges of the object.
    shared = np.where(np.abs(shared) < 5 * spread, shared, 0) * real / (real + chance)
    # Integrate, with a leak that keeps errors from adding up to broad rings.
    curvature = 2 - 2 * np.cos(np.pi * np.arange(columns) / columns)
    offsets: Array = idct(dct(-np.diff(shared, prepend=0, append=0)) / (curvature + 0.05))
    return offsets


def without_strong_stripes(sinogram: Array) -> Array | None:
    """Also partial, wide and fluctuating stripes (Vo, Atwood and Drakopoulos 2018).

    None if the filter cannot work: it needs many views, and noise to compare the columns by.
    """
    if min(sinogram.shape) < 64:
        return None
    from algotom.prep.removal import remove_all_stripe

    columns = sinogram.shape[1]
    wide, narrow = (max(columns // share, 3) | 1 for share in (30, 100))
    try:
        with np.errstate(all="ignore"):
            cleaned = np.asarray(remove_all_stripe(sinogram.astype(np.float32), 3.0, wide, narrow), float)
    except ValueError:
        return None
    return cleaned if np.isfinite(cleaned).all() else None


def _some_views(sinogram: Array) -> Array:
    return sinogram[:: -(-len(sinogram) // _MOST_VIEWS)]


def _running_median(values: Array, width: int, mean_of_middle: bool = False) -> Array:
    half = width // 2
    padded = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(half, half)], "reflect")
    ordered = np.sort(sliding_window_view(padded, width, axis=-1))
    middle: Array = ordered[..., 2:-2].mean(axis=-1) if mean_of_middle else ordered[..., half]
    return middle
