"""Checks the stated angles against the views, before there is an image.

Whatever the object, the moments of parallel views follow short Fourier series in the angle (the conditions
of Helgason and Ludwig): the sum is constant, the centre of mass has the first harmonic, the variance the
second, and the third moment the first and third. Views that are at other angles than stated break that.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from recon_server.cs.arrays import Array
from recon_server.ct.corrections.axis import find_axis
from recon_server.ct.corrections.mirror import Mirror, best_mirror
from recon_server.ct.corrections.noise import measure_noise
from recon_server.ct.corrections.shadow import find_shadow
from recon_server.ct.reconstruction.geometry import TURN, Geometry

_HARMONICS = ((0, 1), (0, 2), (1, 3))  # of the centre, the width and the lopsidedness
_FEWEST_VIEWS = 12
_MOST_VIEWS = 180
_STRETCHES = np.geomspace(0.4, 2.5, 93)  # of the stated arc, 2 % apart
_FAR_BETTER = 3.0  # another reading must fit this many times better; the shared real scans reach 1.2
_LEAST_MISFIT = 0.05  # columns; what sampling a sharp object leaves
_VISIBLE_MISFIT = 0.3  # columns
_SOFT_RIM = 0.005  # of the width: a faint rim comes and goes at the threshold of the shadow
_NEARNESSES = (0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 1.0)  # the detector's width over the source's distance
_LEAST_UNEXPLAINED = 2e-4  # of the views' variance
_LEAST_STRETCH = 0.015


@dataclass(frozen=True)
class Moments:
    """`shape` is (3, view): the centre of mass, the width and the lopsidedness, each in columns.

    `noise` is what the rays' noise adds to the misfit.
    """

    angles: Array
    sums: Array
    shape: Array
    noise: float

    @property
    def disagreement(self) -> float:
        """How much the views' sums differ, as a share: what beam hardening and scatter do."""
        return float(self.sums.std() / self.sums.mean())

    @property
    def strays(self) -> bool:
        """Whether the misfit shows in an image, and is more than noise and a polychromatic beam explain."""
        width = 2 * float(self.shape[1].mean())
        explained = _FAR_BETTER * self.noise + (self.disagreement + _SOFT_RIM) * width
        return self.misfit() > _VISIBLE_MISFIT + explained

    def misfit(self, stretch: float = 1.0) -> float:
        """The RMS distance, in columns, from the series, if the angles were `stretch` times those stated."""
        total = 0.0
        for values, harmonics in zip(self.shape, _HARMONICS, strict=True):
            phases = stretch * self.angles[:, None] * np.array(harmonics)
            design = np.hstack([np.cos(phases), np.sin(phases)])
            total += float(np.mean((values - design @ np.linalg.lstsq(design, values)[0]) ** 2))
        return math.sqrt(total)


def moments_of(sinogram: Array, geometry: Geometry) -> Moments | None:
    """None unless there are enough views, and each shows the whole object."""
    views, parallel = geometry.regrouped(sinogram)
    if geometry.is_fan and not geometry.is_full_turn and len(views) == len(sinogram):
        return None  # the arc is narrower than the fan, so no parallel view is whole
    some = slice(None, None, -(-len(views) // _MOST_VIEWS))
    if len(views) < _FEWEST_VIEWS or (shadow := find_shadow(views[some])) is None:
        return None
    places = geometry.lines(geometry.offsets[None])[1][0]
    masses = shadow.signal * np.gradient(places)
    sums = masses.sum(axis=1)
    shares = masses / sums[:, None]
    centres = shares @ places
    second, third = ((shares * (places - centres[:, None]) ** power).sum(axis=1) for power in (2, 3))
    width = max(float(second.mean()), 1.0) ** 0.5
    shape = np.stack([centres, second / (2 * width), third / (3 * width**2)])
    spread = np.sqrt(np.sum((masses != 0) * (places - centres[:, None]) ** 2, axis=1))
    noise = measure_noise(views).typical * float(np.mean(spread / sums))
    return Moments(parallel.angles[some], sums, shape, noise)


def better_stretch(sinogram: Array, geometry: Geometry, moments: Moments | None) -> float | None:
    """The factor on the stated angles with which the views agree far better, if there is one."""
    if moments is None:
        return 2.0 if _mirrors_half_way(sinogram, geometry) else None
    stated = moments.misfit()
    if stated < _FAR_BETTER * _LEAST_MISFIT:
        return None
    rough = min(_STRETCHES, key=moments.misfit)
    best = float(min(rough * np.linspace(0.98, 1.02, 21), key=moments.misfit))
    return best if abs(best - 1) > _LEAST_STRETCH and _FAR_BETTER * moments.misfit(best) < stated else None


def _mirrors_half_way(sinogram: Array, geometry: Geometry) -> bool:
    """Whether a stated half turn is a whole one. This works for an object wider than the detector too."""
    arc = float(np.ptp(geometry.angles))
    if len(sinogram) < _FEWEST_VIEWS or geometry.columns < 16 or not 0.9 * math.pi < arc < TURN / 2 + 1e-6:
        return False
    # What all views share would mirror itself at any angle.
    moving = sinogram - sinogram.mean(axis=0)
    doubled = replace(geometry, angles=2 * geometry.angles[:-1])
    return best_mirror(*doubled.regrouped(moving[:-1])).mismatch < 0.1


def better_source(sinogram: Array, geometry: Geometry) -> float | None:
    """A distance of the source, in pixels, with which a full turn's opposite rays agree far better."""
    if not geometry.is_full_turn or geometry.columns < 16 or len(sinogram) < 4 * _FEWEST_VIEWS:
        return None

    def mirror(source: float) -> Mirror:
        return best_mirror(*replace(geometry, source=source).regrouped(sinogram))

    stated = mirror(geometry.source)
    if stated.unexplained < _LEAST_UNEXPLAINED:
        return None
    sources = [math.inf, *(sign * geometry.columns / near for near in _NEARNESSES for sign in (1, -1))]
    mismatch, best = min((mirror(source).mismatch, source) for source in sources)
    return abs(best) if _FAR_BETTER * mismatch < stated.mismatch else None


def turns_the_other_way(sinogram: Array, geometry: Geometry) -> bool:
    """Whether a fan's views agree far better with the angles negated. A parallel beam cannot tell."""
    if not geometry.is_fan or geometry.columns < 8 or len(sinogram) < 4:
        return False
    # A source on the other side is the same as a mirrored object that turns the other way.
    both = geometry, replace(geometry, source=-geometry.source)
    if geometry.is_full_turn:
        stated, negated = (best_mirror(*one.regrouped(sinogram)).mismatch for one in both)
        return negated < 0.5 * stated and stated > 1e-4
    first, second = (
        moments_of(sinogram, replace(one, center=find_axis(sinogram, one).center)) for one in both
    )
    if first is None or second is None:
        return False
    stated, negated = (math.hypot(one.misfit(), _sum_misfit(one)) for one in (first, second))
    return stated > _FAR_BETTER * max(negated, _LEAST_MISFIT)


def _sum_misfit(moments: Moments) -> float:
    """In columns, as the change of width that would change the sums as much."""
    return moments.disagreement * 2 * float(moments.shape[1].mean())
