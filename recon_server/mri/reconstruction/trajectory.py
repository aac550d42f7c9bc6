"""What a non-Cartesian trajectory's numbers mean, which MRD does not standardise."""

import math
from dataclasses import dataclass

import numpy as np

from recon_server.core.errors import InputError, UnsupportedError
from recon_server.core.text import quoted
from recon_server.cs.arrays import Array
from recon_server.mrd.header import Encoding
from recon_server.mri.assembly.readouts import Readouts
from recon_server.mri.settings import MriSettings


@dataclass(frozen=True)
class Samples:
    """`points` is (sample, xy) in cycles per mm, and `steps` their change from one sample to the next.

    `data` is (coil, sample). `weights` are the scan's own density weights, if it has any.
    """

    points: Array
    steps: Array
    data: Array
    weights: Array | None = None

    @classmethod
    def joined(cls, parts: list["Samples"]) -> "Samples":
        points, steps = np.vstack([p.points for p in parts]), np.vstack([p.steps for p in parts])
        return cls(points, steps, np.hstack([p.data for p in parts]))

    def within(self, limit: float | Array) -> "Samples":
        kept = (np.abs(self.points) <= limit * (1 + 1e-6)).all(axis=1)
        weights = None if self.weights is None else self.weights[kept]
        return Samples(self.points[kept], self.steps[kept], self.data[:, kept], weights)


@dataclass(frozen=True)
class Convention:
    units: str
    cycles_per_mm: float
    third_column: str | None

    @property
    def summary(self) -> dict[str, str]:
        return {"trajectory_units": self.units} | (
            {"third_column": self.third_column} if self.third_column else {}
        )

    def samples(self, readouts: Readouts) -> Samples:
        paths, data = [], []
        for readout, (first, last) in zip(
            readouts, readouts.headers()[["discard_pre", "discard_post"]].tolist(), strict=True
        ):
            kept = slice(first, max(readout.data.shape[1] - last, 0))
            paths.append(np.asarray(readout.trajectory)[kept])
            data.append(readout.data[:, kept])
        path, values = np.concatenate(paths), np.concatenate(data, axis=1)
        if not (np.isfinite(path).all() and np.isfinite(values).all()):
            raise readouts.non_finite_error()
        if not len(path):
            raise InputError("every sample of the readouts is marked as discarded")
        weights = np.maximum(path[:, 2], 0) if self.third_column == "weight" else None
        steps = np.vstack(
            [np.gradient(part[:, :2], axis=0) if len(part) > 1 else 0 * part[:, :2] for part in paths]
        )
        return Samples(
            path[:, :2].astype(float) * self.cycles_per_mm, steps * self.cycles_per_mm, values, weights
        )


def pixel_mm(encoding: Encoding) -> float:
    """The pixel that the edge of k-space stands for. Headers often put the sample count in the matrix."""
    return max(space.fov_mm[0] / space.matrix[0] for space in (encoding.encoded, encoding.recon))


def is_radial(readouts: Readouts) -> bool:
    """Whether readouts run through the centre, rather than out from it."""
    radii = np.hypot(*np.asarray(next(iter(readouts)).trajectory)[:, :2].T)
    return bool(0.1 * len(radii) < np.argmin(radii) < 0.9 * len(radii))


def is_cartesian(readouts: Readouts, encoding: Encoding, settings: MriSettings) -> bool:
    """Raises for a scan that is neither Cartesian nor fully described by its trajectories."""
    paths = [r.trajectory for r in readouts if r.trajectory is not None and r.trajectory.shape[1] > 1]
    if settings.trajectory != "auto":
        cartesian = settings.trajectory == "cartesian"
    elif encoding.trajectory in ("cartesian", "epi", "other") and paths:
        # Cartesian readouts keep their ky, whatever the header says.
        cartesian = all(np.ptp(path[:, 1]) <= 0.01 * np.ptp(path[:, 0]) for path in paths[:64])
    else:
        cartesian = encoding.trajectory in ("cartesian", "epi")
    if not cartesian and (len(paths) < len(readouts) or len({path.shape[1] for path in paths}) > 1):
        raise UnsupportedError(
            f"a {quoted(encoding.trajectory)} scan is supported only with kx and ky stored in every readout; "
            "if it is Cartesian after all, set trajectory=cartesian"
        )
    return cartesian


def infer_convention(readouts: Readouts, encoding: Encoding, settings: MriSettings) -> Convention:
    paths = [np.nan_to_num(np.asarray(r.trajectory), posinf=0, neginf=0) for r in readouts]
    extent = max(float(np.abs(path[:, :2]).max()) for path in paths)
    if extent == 0:
        raise InputError("the trajectory is all zeros")
    return Convention(*units_of(extent, encoding, settings), _third_column(paths, settings))


def units_of(extent: float, encoding: Encoding, settings: MriSettings) -> tuple[str, float]:
    pixel = pixel_mm(encoding)
    candidates = [
        ("normalized", 1 / pixel),
        ("radians", 1 / (2 * math.pi * pixel)),
        ("fov", 1 / encoding.recon.fov_mm[0]),
        ("fov", 1 / encoding.encoded.fov_mm[0]),
        ("per-metre", 1e-3),
    ]

    def misfit(candidate: tuple[str, float]) -> float:
        """A scan may stop short of the edge of k-space, but seldom passes it."""
        excess = math.log(2 * extent * candidate[1] * pixel)
        return round(max(3 * excess, -excess), 3)

    units, factor = min((c for c in candidates if settings.trajectory_units in ("auto", c[0])), key=misfit)
    if settings.trajectory_units == "auto" and misfit((units, factor)) > 1.5:
        raise InputError(
            f"the trajectory reaches {extent:.4g}, which fits no known unit; set trajectory_units"
        )
    return units, factor


def _third_column(paths: list[Array], settings: MriSettings) -> str | None:
    if paths[0].shape[1] < 3:
        return None
    varies = any(np.ptp(path[:, 2]) > 1e-3 * np.abs(path[:, 2]).max() for path in paths)
    is_weight = varies and all(path[:, 2].min() >= 0 for path in paths)
    if settings.third_column == "weight" or (settings.third_column == "auto" and is_weight):
        return "weight"
    if varies:
        raise UnsupportedError(
            "3-D radial and other trajectories whose kz changes along a readout are not supported"
        )
    return "kz"
