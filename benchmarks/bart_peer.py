"""BART as a tuned peer: its λ is swept against the reference, which no user can do."""

import statistics
import subprocess
import tempfile
import time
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


def kspace_of(scan, rows):
    """(phase, coil, ky, kx) of a single-slice Cartesian scan."""
    parts = [split_readouts(chunk)[:2] for chunk in scan.chunks()]
    heads, data = (np.concatenate(column) for column in zip(*parts, strict=True))
    imaging = heads["flags"] & Flag.NOISE == 0
    index, data = heads["idx"][imaging], data[imaging]
    kspace = np.zeros((index["phase"].max() + 1, data.shape[1], rows, data.shape[2]), np.complex64)
    kspace[index["phase"], :, index["kspace_encode_step_1"]] = data
    return kspace


def bart(folder, command):
    started = time.perf_counter()
    subprocess.run(["bart", *command.split()], cwd=folder, check=True, capture_output=True)
    return time.perf_counter() - started


def tune(arrays, calibrate, pics, weights, reference, counts=(30, 50, 100), repeats=3):
    """The best PSNR over `weights`, and the time of the fewest iterations within 0.1 dB of it.

    `calibrate` are commands that leave `maps`; `pics` has {weight} and {count}, and leaves `image`.
    """
    with tempfile.TemporaryDirectory() as folder:
        for name, array in arrays.items():
            write_cfl(f"{folder}/{name}", array)
        calibration = statistics.median(
            sum(bart(folder, line) for line in calibrate) for _ in range(max(repeats, 1))
        )
        trials = {}

        def trial(weight, count):
            if (weight, count) not in trials:
                seconds = bart(folder, pics.format(weight=weight, count=count))
                image = np.abs(read_cfl(f"{folder}/image"))
                trials[weight, count] = (object_psnr(image, reference), seconds, image)
            return trials[weight, count][0]

        weight = max(weights, key=lambda weight: trial(weight, counts[-1]))
        best = max(trial(weight, count) for count in counts)
        count = next(count for count in counts if trial(weight, count) >= best - 0.1)
        command = pics.format(weight=weight, count=count)
        times = [trials[weight, count][1], *(bart(folder, command) for _ in range(repeats - 1))]
    image = max(trials.values(), key=lambda result: result[0])[2]
    return SimpleNamespace(
        psnr=best, seconds=calibration + statistics.median(times), command=command, image=image
    )


def tuned_slice(kspace, reference, weights=(0.0003, 0.0006, 0.001, 0.002, 0.004), **options):
    """`kspace` is (coil, ky, kx)."""
    pics = "pics -S -l1 -r{weight} -i{count} kspace maps image"
    return tune({"kspace": kspace[:, None]}, ["ecalib -m1 kspace maps"], pics, weights, reference, **options)
