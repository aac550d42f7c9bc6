"""tooth.h5 from every sixth view: recon-server with no options against tuned svmbir and ASTRA."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from harness import DATA, machine, publish_table
from scipy.signal import fftconvolve

import recon_server

AXIS = 296.0  # given to the reference and the peers; recon-server finds its own
EVERY = 6
OURS = "recon-server, no options"
SIRT_ITERATIONS = (50, 100, 150, 200, 300, 400, 600)
SVMBIR_SWEEP = (
    ("sharpness", (1, 2, 3, 4)),
    ("p", (1.0, 1.6, 2.0)),
    ("T", (0.1, 0.03)),
    ("sharpness", (2,)),
    ("weight_type", ("transmission",)),
)


class Score(NamedTuple):
    seconds: float
    psnr: float


def plain_fbp(sinogram, radians):
    """Ram-Lak filter and linear interpolation, owing nothing to the project."""
    columns = sinogram.shape[1]
    lag = np.arange(-columns, columns + 1)
    taps = np.where(lag % 2, -1 / (np.pi * np.maximum(abs(lag), 1)) ** 2, 0.25 * (lag == 0))
    filtered = fftconvolve(sinogram, taps[None], "same", axes=1)
    x = np.arange(columns) - (columns - 1) / 2
    views = (
        np.interp(x * np.cos(angle) - x[:, None] * np.sin(angle) + AXIS, np.arange(columns), view)
        for view, angle in zip(filtered, radians, strict=True)
    )
    return sum(views) * np.pi / len(radians)


def psnr(image, reference):
    """Within 0.45 N of the axis; the peak is the reference's 99.9th percentile; no rescaling."""
    x = np.arange(len(reference)) - (len(reference) - 1) / 2
    inside = np.hypot(x, x[:, None]) <= 0.45 * len(reference)
    error = np.mean((image - reference)[inside] ** 2)
    return float(10 * np.log10(np.percentile(reference[inside], 99.9) ** 2 / error))


def in_our_orientation(image, reference):
    """A peer's axes are not ours, so it is scored in whichever orientation fits."""
    return max(psnr(np.rot90(view, turns), reference) for view in (image, image.T) for turns in range(4))


def remembered(folder, name, measure):
    """The sweep takes many minutes, so with --keep a second run goes on where the first stopped."""
    path = Path(folder) / "scores.json"
    known = json.loads(path.read_text()) if path.exists() else {}
    if name not in known:
        known[name] = measure()
        path.write_text(json.dumps(known))
    return known[name]


def svmbir_scores(sinogram, radians, reference, folder):
    """Its sharpness is swept first, and then its prior's shape and its ray weights, each at the best."""
    import svmbir

    def run(**options):
        return Score(*remembered(folder, f"svmbir {options}", lambda: solve(**options)))

    def solve(**options):
        started = time.process_time()
        (image,) = svmbir.recon(
            sinogram[:, None],
            radians,
            center_offset=AXIS - (sinogram.shape[1] - 1) / 2,
            svmbir_lib_path=str(folder),
            num_threads=1,
            verbose=0,
            **options,
        )
        score = Score(time.process_time() - started, in_our_orientation(image, reference))
        print("svmbir", options, score, flush=True)
        return score

    run(max_iterations=1)  # builds the system matrix, which is not timed
    default = best = run()
    chosen = {}
    for key, values in SVMBIR_SWEEP:
        scores = {value: run(**chosen | {key: value}) for value in values}
        value = max(scores, key=lambda value: scores[value].psnr)
        if scores[value].psnr > best.psnr:
            best, chosen[key] = scores[value], value
    settings = ", ".join(f"{key} {value}" for key, value in chosen.items())
    return {f"svmbir at its best: {settings}": best, "svmbir, default": default}


def astra_scores(sinogram, radians, reference, folder):
    """At its best number of iterations. ASTRA_PYTHON may name another Python, since ASTRA brings CUDA."""
    given, made = Path(folder) / "in.npz", Path(folder) / "out.npz"
    offset = AXIS - (sinogram.shape[1] - 1) / 2
    np.savez(given, sinogram=sinogram, radians=radians, offset=offset, iterations=SIRT_ITERATIONS)
    script = Path(__file__).with_name("astra_peer.py")
    if (
        not made.exists()
        and subprocess.run([os.environ.get("ASTRA_PYTHON", sys.executable), script, given, made]).returncode
    ):
        raise SystemExit("ASTRA did not run: pip install astra-toolbox, or set ASTRA_PYTHON")
    with np.load(made) as result:
        images, seconds = result["images"], result["seconds"]
    scores = [
        Score(spent, in_our_orientation(image, reference))
        for image, spent in zip(images, seconds, strict=True)
    ]
    print("ASTRA", dict(zip(SIRT_ITERATIONS, scores, strict=True)), flush=True)
    best = max(range(len(scores)), key=lambda at: scores[at].psnr)
    return {f"ASTRA's non-negative SIRT at its best: {SIRT_ITERATIONS[best]} iterations": scores[best]}


def measure(keep=None):
    """{method: Score}, in seconds of processor time, with the libraries loaded and the kernels compiled."""
    with h5py.File(DATA / "ct/tooth.h5") as file:
        data, flats, darks = (file["exchange"][name][:, :1] for name in ("data", "data_white", "data_dark"))
        degrees = file["exchange/theta"][:]
    sinogram = -np.log((data - darks.mean(0)) / (flats.mean(0) - darks.mean(0)))[:, 0].astype(float)
    radians = np.radians(degrees)
    reference = plain_fbp(sinogram, radians)

    def timed(make):
        make()
        started = time.process_time()
        image = make()
        return Score(time.process_time() - started, psnr(image, reference))

    keys = {"rows": 0, "views": f"::{EVERY}"}
    scores = {OURS: timed(lambda: recon_server.reconstruct(DATA / "ct/tooth.h5", **keys)[0].pixels)}
    sparse = sinogram[::EVERY], radians[::EVERY]
    with tempfile.TemporaryDirectory() as scratch:
        folder = keep or Path(scratch)
        folder.mkdir(exist_ok=True)
        scores |= astra_scores(*sparse, reference, folder) | svmbir_scores(*sparse, reference, folder)
    return scores | {"FBP in NumPy": timed(lambda: plain_fbp(*sparse))}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", type=Path, help="a folder for the peers' results, which are then reused")
    keep = parser.parse_args().keep
    print(machine())
    scores = measure(keep)
    rows = (
        (name, f"{s.psnr:.2f} dB", f"{s.seconds:.3g} s", f"{s.seconds / scores[OURS].seconds:.1f}")
        for name, s in sorted(scores.items(), key=lambda item: -item[1].psnr)
    )
    publish_table("results/ct.md", "tooth", ["method", "PSNR", "processor time", "times ours"], rows)
