"""BART as a tuned peer: its prior and its λ are chosen against the reference, which no user can do.

Every trial's image is kept in a cache outside the repository, under its input, command and BART's version.
So the sweep is paid for once, and a later run only takes the times.
"""

import hashlib
import statistics
import subprocess
import tempfile
import time
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
from harness import CACHE
from threadpoolctl import threadpool_limits

from recon_server.cs.metrics import object_psnr
from recon_server.mrd.layout import Flag, split_readouts

CLOSE_ENOUGH_DB = 0.1
_ADMM = "-C5 -u 0.05"  # BART's own ρ of 0.5 is far from converged after 100 iterations


class Prior(NamedTuple):
    """`flags` for `pics` hold {weight}, and the search for it starts at `weight`."""

    name: str
    flags: str
    weight: float


class Setting(NamedTuple):
    prior: Prior
    weight: float
    count: int


class Tuned(NamedTuple):
    """`quickest` has the fewest iterations that come close to `best`. `by_prior` has the best PSNRs."""

    best: Setting
    psnr: float
    quickest: Setting
    by_prior: dict[str, float]


@dataclass
class Job:
    """`calibrate` are commands that make `maps` from `arrays`. `counts` of iterations are tried, rising."""

    arrays: dict[str, np.ndarray]
    calibrate: list[str]
    priors: list[Prior]
    flags: str = ""
    counts: tuple[int, ...] = (30, 50, 100)

    def tuned(self, reference):
        def psnr(*setting):
            return object_psnr(self.image(Setting(*setting)), reference)

        def swept(prior):
            weight = climb(lambda weight: psnr(prior, weight, self.counts[-1]), prior.weight)
            return Setting(prior, weight, self.counts[-1])

        bests = [swept(prior) for prior in self.priors]
        winner = max(bests, key=lambda setting: psnr(*setting))
        by_count = [winner._replace(count=count) for count in self.counts]
        best = max(by_count, key=lambda setting: psnr(*setting))
        quickest = next(setting for setting in by_count if psnr(*setting) >= psnr(*best) - CLOSE_ENOUGH_DB)
        return Tuned(best, psnr(*best), quickest, {setting.prior.name: psnr(*setting) for setting in bests})

    def image(self, setting):
        commands = self._commands(setting)
        key = hashlib.sha256(repr((self._digest, commands, _version())).encode()).hexdigest()
        file = CACHE / "bart" / f"{key[:32]}.npy"
        if not file.exists():
            with self._folder() as folder:
                _run(folder, commands)
                file.parent.mkdir(parents=True, exist_ok=True)
                np.save(file.with_suffix(".part.npy"), np.abs(read_cfl(f"{folder}/image")))
            file.with_suffix(".part.npy").replace(file)
        return np.load(file)

    def seconds(self, setting, repeats):
        """Of the calibration and `pics` together: the median. Times are never cached."""
        with self._folder() as folder:
            return statistics.median(_run(folder, self._commands(setting)) for _ in range(repeats))

    def _commands(self, setting):
        prior = setting.prior.flags.format(weight=setting.weight)
        return [*self.calibrate, f"pics -S {self.flags} {prior} -i{setting.count} kspace maps image"]

    @cached_property
    def _digest(self):
        return [
            (name, array.shape, hashlib.sha256(np.ascontiguousarray(array, np.complex64)).hexdigest())
            for name, array in self.arrays.items()
        ]

    @contextmanager
    def _folder(self):
        with tempfile.TemporaryDirectory() as folder:
            for name, array in self.arrays.items():
                write_cfl(f"{folder}/{name}", array)
            yield folder


def slice_job(kspace, weight=0.001):
    """`kspace` is (coil, ky, kx). More than 16 coils are compressed first."""
    priors = [
        Prior("wavelets", "-l1 -r{weight}", weight),
        Prior("Haar wavelets", "-l1 --wavelet haar -r{weight}", weight),
        Prior("TV", "-R T:3:0:{weight} " + _ADMM, weight),
    ]
    if len(kspace) > 16:
        return Job({"all": kspace[:, None]}, ["cc -p16 all kspace", "ecalib -m1 kspace maps"], priors)
    return Job({"kspace": kspace[:, None]}, ["ecalib -m1 kspace maps"], priors)


def cine_job(kspace):
    """With maps from the time average. `kspace` is (phase, coil, ky, kx)."""
    mean = kspace.sum(axis=0) / np.maximum(np.count_nonzero(kspace, axis=0), 1)
    arrays = {"kspace": np.expand_dims(kspace, (1, 2, 3, 4, 5, 6, 8)), "mean": mean[:, None]}
    priors = [Prior("temporal TV", "-R T:1024:0:{weight}", 0.01)]
    return Job(arrays, ["ecalib -m1 mean maps"], priors, counts=(30,))  # each trial takes a minute


def radial_job(scan, size):
    """With density weights, which BART converges much further with, and maps from the centre."""
    _, data, paths = whitened_readouts(scan)
    paths = paths * size
    radius = np.hypot(paths[..., 0], paths[..., 1])
    centre = np.flatnonzero(radius.max(axis=0) < 16)
    kspace, paths = data.transpose(1, 0, 2)[..., None], np.dstack([paths, 0 * radius])
    arrays = {
        "kspace": kspace,
        "paths": paths,
        "weights": np.sqrt(np.clip(radius, 0.25, len(radius) / np.pi))[..., None],
        "central": kspace[:, :, centre],
        "central_paths": paths[:, centre],
    }
    calibrate = [
        "nufft -i -t -d 32:32:1 central_paths central low",
        "fft -u 3 low grid",
        f"resize -c 0 {size} 1 {size} grid padded",
        "ecalib -m1 padded maps",
    ]
    priors = [
        Prior("wavelets", "-e -l1 -r{weight}", 0.0005),
        Prior("TV", "-R T:3:0:{weight} " + _ADMM, 0.0005),
    ]
    return Job(arrays, calibrate, priors, "-t paths -p weights")


def climb(score, weight, gain=0.005):
    """The weight with the best score, doubled or halved for as long as that adds `gain`."""
    for factor in (2, 0.5):
        while score(weight * factor) > score(weight) + gain:
            weight *= factor
    return weight


def write_cfl(stem, array):
    """BART's first dimension is the array's last axis."""
    Path(f"{stem}.hdr").write_text("# Dimensions\n" + " ".join(map(str, array.shape[::-1])) + "\n")
    np.ascontiguousarray(array, np.complex64).tofile(f"{stem}.cfl")


def read_cfl(stem):
    sizes = map(int, Path(f"{stem}.hdr").read_text().splitlines()[1].split())
    return np.fromfile(f"{stem}.cfl", np.complex64).reshape([*sizes][::-1]).squeeze()


def whitened_readouts(scan):
    """(headers, data, trajectories) of the imaging readouts, whitened if the scan has noise readouts."""
    parts = [split_readouts(chunk) for chunk in scan.chunks()]
    noise = [readout for heads, data, _ in parts if heads["flags"][0] & Flag.NOISE for readout in data]
    heads, data, paths = zip(*(part for part in parts if not part[0]["flags"][0] & Flag.NOISE), strict=True)
    data = np.concatenate(data)
    if noise:
        with threadpool_limits(1):  # the cache goes by the bits, which must not depend on the threads
            covariance = np.cov(np.hstack(noise))
            data = np.linalg.inv(np.linalg.cholesky(covariance / covariance.trace().real)) @ data
    return np.concatenate(heads), data, None if paths[0] is None else np.concatenate(paths)


def kspace_of(scan, rows):
    """(phase, coil, ky, kx) of a single-slice Cartesian scan."""
    heads, data, _ = whitened_readouts(scan)
    index = heads["idx"]
    kspace = np.zeros((index["phase"].max() + 1, data.shape[1], rows, data.shape[2]), np.complex64)
    kspace[index["phase"], :, index["kspace_encode_step_1"]] = data
    return kspace


def _run(folder, commands):
    started = time.perf_counter()
    for command in commands:
        subprocess.run(["bart", *command.split()], cwd=folder, check=True, capture_output=True)
    return time.perf_counter() - started


@cache
def _version():
    return subprocess.run(["bart", "version"], check=True, capture_output=True, text=True).stdout.strip()
