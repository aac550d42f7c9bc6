"""Finds the detector column of the rotation axis."""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.fft

from recon_server.cs.arrays import Array
from recon_server.ct.corrections.measures import smoothed
from recon_server.ct.corrections.shadow import find_shadow
from recon_server.ct.reconstruction.geometry import Geometry

_MOST_PAIRS = 90


@dataclass(frozen=True)
class Axis:
    """`doubt` is about how many columns `center` may be off."""

    center: float
    method: str
    doubt: float = 0.0


def find_axis(sinogram: Array, geometry: Geometry) -> Axis:
    """`geometry.center` is the answer where the views cannot tell."""
    if len(sinogram) < 4 or geometry.columns < 8:
        return Axis(geometry.center, "the detector's middle", math.inf)
    if geometry.is_fan:  # the regrouping depends a little on the axis
        geometry = replace(geometry, center=_from_parallel(*_regrouped(sinogram, geometry)).center)
        sinogram, geometry = _regrouped(sinogram, geometry)
    return _from_parallel(sinogram, geometry)


def turns_the_other_way(sinogram: Array, geometry: Geometry) -> bool:
    """Whether a fan's opposite rays agree much better with its angles negated, over a full turn."""
    if not (geometry.is_fan and geometry.is_full_turn and geometry.columns >= 8):
        return False
    stated, negated = (
        _best_mirror(
            *_opposite_views(*_regrouped(sinogram, replace(geometry, source=sign * geometry.source)))
        )[1]
        for sign in (1, -1)
    )
    return negated < 0.5 * stated and stated > 1e-4


def _regrouped(sinogram: Array, geometry: Geometry) -> tuple[Array, Geometry]:
    """A fan's rays as parallel views."""
    fan, angles = np.arctan(geometry.offsets / geometry.source), geometry.angles
    whole = (angles + fan.min() >= angles[0]) & (angles + fan.max() <= angles[-1])
    if not geometry.is_full_turn and whole.sum() >= 4:
        angles = angles[whole]
    return geometry.at_angles(sinogram, angles[:, None] + fan), replace(
        geometry, angles=angles, source=math.inf
    )


def _from_parallel(sinogram: Array, geometry: Geometry) -> Axis:
    unseen = math.pi - float(np.ptp(geometry.angles))
    travel = geometry.step * geometry.columns / 4  # of a typical feature, from one view to the next
    balance = _from_balance(sinogram, geometry)
    if unseen > 2.5 * geometry.step:
        return balance or Axis(geometry.center, "the detector's middle", math.inf)
    # Where views overlap, what interpolation gets wrong averages out; a single seam has no such help.
    doubt = travel / 100 if unseen < -0.2 else max(travel / 10, 0.1)
    mirror = Axis(_best_mirror(*_opposite_views(sinogram, geometry))[0], "opposite views", doubt)
    if balance is None or balance.doubt > 3 * doubt:
        return mirror
    if doubt > 3 * balance.doubt or abs(mirror.center - balance.center) > 3 * (doubt + balance.doubt):
        return min(balance, mirror, key=lambda axis: axis.doubt)
    share = balance.doubt**2 / (balance.doubt**2 + doubt**2)
    center = balance.center + share * (mirror.center - balance.center)
    return Axis(center, "opposite views and centres of mass", min(doubt, balance.doubt))


def _from_balance(sinogram: Array, geometry: Geometry) -> Axis | None:
    """A view's centre of mass swings about the axis as a sinusoid, however few the views are."""
    shadow = find_shadow(sinogram)
    if shadow is None:
        return None
    centres = shadow.signal @ np.arange(geometry.columns) / shadow.signal.sum(axis=1)
    design = np.stack([np.ones(len(centres)), np.cos(geometry.angles), np.sin(geometry.angles)], 1)
    inverse = np.linalg.pinv(design)
    fit = inverse @ centres
    # Errors such as beam hardening vary slowly with the angle, so more views do not average them out.
    doubt = float(np.std(centres - design @ fit) * np.abs(inverse[0]).sum())
    if doubt > 1 and abs(fit[0] - geometry.center) < 2 * doubt:
        return Axis(geometry.center, "the detector's middle", doubt)
    return Axis(float(np.clip(fit[0], 0, geometry.columns - 1)), "centres of mass", doubt)


def _opposite_views(sinogram: Array, geometry: Geometry) -> tuple[Array, Array]:
    """Views half a turn apart. A scan that stops just short is extrapolated from both ends to meet."""
    angles = geometry.angles
    paired = angles if geometry.is_full_turn else angles[angles + math.pi <= angles[-1]]
    if not len(paired):
        paired = np.array([(angles[0] + angles[-1] - math.pi) / 2])
    # Interpolation between views holds only for features wider than their travel.
    width = 2 * int(min(geometry.step * geometry.columns / 8, geometry.columns / 32)) + 3
    smooth = smoothed(smoothed(sinogram, width), width)
    paired = paired[:: -(-len(paired) // _MOST_PAIRS), None]
    return geometry.at_angles(smooth, paired), geometry.at_angles(smooth, paired + math.pi)


def _best_mirror(views: Array, opposites: Array) -> tuple[float, float]:
    """The column about which `opposites` best mirror `views`, and the share of their variance left over."""
    columns, level = views.shape[1], views.mean()
    views, opposites = views - level, opposites - level
    ones = np.ones((1, columns))

    def overlap(a: Array, b: Array) -> Array:  # element s sums a[j] b[s − j]
        product = scipy.fft.rfft(a, 2 * columns) * scipy.fft.rfft(b, 2 * columns)
        sums: Array = scipy.fft.irfft(product.mean(axis=0))[:-1]
        return sums

    count, energy = overlap(ones, ones), overlap(views**2 + opposites**2, ones)
    variance = energy - overlap(views + opposites, ones) ** 2 / (2 * count)
    # Air mirrors air anywhere; the floor keeps that from counting as a match.
    floor = 1e-3 * variance.max() + 1e-300
    mismatch = (energy - 2 * overlap(views, opposites) + floor) / (variance + floor)
    least = max(columns // 16, 4)
    best = least + int(np.argmin(mismatch[least:-least]))
    before, here, after = mismatch[best - 1 : best + 2]
    shift = (before - after) / (2 * max(before - 2 * here + after, 1e-300))
    return (best + float(np.clip(shift, -1, 1))) / 2, float(here)
