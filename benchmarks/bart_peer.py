"""BART as a tuned peer: its λ is swept against the reference, which no user can do."""

import statistics
import subprocess
import tempfile
import time
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from recon_server.cs.metrics import object_psnr
from recon_server.mrd.layout import Flag, split_readouts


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


def bart(folder, command):
    started = time.perf_counter()
    subprocess.run(["bart", *command.split()], cwd=folder, check=True, capture_output=True)
    return time.perf_counter() - started


def climb(score, weight, gain=0.005):
    """The weight with the best score, doubled or halved for as long as that adds `gain`."""
    for factor in (2, 0.5):
        while score(weight * factor) > score(weight) + gain:
            weight *= factor
    return weight


def tune(arrays, calibrate, pics, weight, reference, counts=(30, 50, 100), repeats=3):
    """The best PSNR over λ, and the time of the fewest iterations within 0.1 dB of it.

    `calibrate` are commands that leave `maps`; `pics` has {weight} and {count}, and leaves `image`.
    With no reference, `weight` is used as it is.
    """
    with tempfile.TemporaryDirectory() as folder:
        for name, array in arrays.items():
            write_cfl(f"{folder}/{name}", array)
        calibration = statistics.median(sum(bart(folder, line) for line in calibrate) for _ in range(repeats))

        @cache
        def trial(weight, count):
            seconds = bart(folder, pics.format(weight=weight, count=count))
            image = np.abs(read_cfl(f"{folder}/image"))
            psnr = 0 if reference is None else object_psnr(image, reference)
            return SimpleNamespace(psnr=psnr, seconds=seconds, image=image)

        if reference is not None:
            weight = climb(lambda weight: trial(weight, counts[-1]).psnr, weight)
        best = max((trial(weight, count) for count in counts), key=lambda result: result.psnr)
        count = next(count for count in counts if trial(weight, count).psnr >= best.psnr - 0.1)
        command = pics.format(weight=weight, count=count)
        times = [trial(weight, count).seconds, *(bart(folder, command) for _ in range(repeats - 1))]
    seconds = calibration + statistics.median(times)
    return SimpleNamespace(psnr=best.psnr, image=best.image, seconds=seconds, weight=weight, count=count)


def tuned_slice(kspace, reference, weight=0.001, **options):
    """`kspace` is (coil, ky, kx)."""
    pics = "pics -S -l1 -r{weight} -i{count} kspace maps image"
    return tune({"kspace": kspace[:, None]}, ["ecalib -m1 kspace maps"], pics, weight, reference, **options)


def tuned_cine(kspace, reference):
    """Temporal TV, with maps from the time average. `kspace` is (phase, coil, ky, kx)."""
    mean = kspace.sum(axis=0) / np.maximum(np.count_nonzero(kspace, axis=0), 1)
    arrays = {"kspace": np.expand_dims(kspace, (1, 2, 3, 4, 5, 6, 8)), "mean": mean[:, None]}
    pics = "pics -S -R T:1024:0:{weight} -i {count} kspace maps image"
    return tune(arrays, ["ecalib -m1 mean maps"], pics, 0.01, reference, counts=(30,), repeats=1)


def tuned_radial(scan, reference):
    """With density weights, which BART converges much further with, and maps from the centre."""
    _, data, paths = whitened_readouts(scan)
    size, paths = len(reference), paths * len(reference)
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
    pics = "pics -S -e -l1 -r{weight} -i{count} -t paths -p weights kspace maps image"
    return tune(arrays, calibrate, pics, 0.0005, reference, repeats=1)
