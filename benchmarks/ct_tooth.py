"""tooth.h5 from every sixth view: recon-server with no options against svmbir. Needs the `bench` extra."""

import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from harness import DATA, machine, print_table, running_server, served
from scipy.signal import fftconvolve

from recon_server.core.protocol import Protocol
from recon_server.service.modalities import open_scan

AXIS = 296.0  # given to the reference and the peer; recon-server finds its own
EVERY = 6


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


def svmbir_scores(sinogram, radians, reference, folder):
    import svmbir

    def run(**options):
        started = time.perf_counter()
        (image,) = svmbir.recon(
            sinogram[:, None],
            radians,
            center_offset=AXIS - (sinogram.shape[1] - 1) / 2,
            svmbir_lib_path=str(folder),
            verbose=0,
            **options,
        )
        seconds = time.perf_counter() - started
        # Its axes are not ours, so it is scored in whichever orientation fits.
        turned = (np.rot90(view, turns) for view in (image, image.T) for turns in range(4))
        return Score(seconds, max(psnr(view, reference) for view in turned))

    run(max_iterations=1)  # builds the system matrix, which is not timed
    return {"svmbir, default": run(), "svmbir, sharpness 1": run(sharpness=1.0)}


def measure(server):
    """{method: Score}, with "recon-server" first. Its time runs from the first byte sent to the close."""
    with h5py.File(DATA / "ct/tooth.h5") as file:
        data, flats, darks = (file["exchange"][name][:, :1] for name in ("data", "data_white", "data_dark"))
        degrees = file["exchange/theta"][:]
    sinogram = -np.log((data - darks.mean(0)) / (flats.mean(0) - darks.mean(0)))[:, 0].astype(float)
    radians = np.radians(degrees)
    reference = plain_fbp(sinogram, radians)
    with tempfile.TemporaryDirectory() as scratch:
        sparse = Path(scratch) / "sparse.h5"
        with h5py.File(sparse, "w") as file:
            file["exchange/data"], file["exchange/theta"] = data[::EVERY], degrees[::EVERY]
            file["exchange/data_white"], file["exchange/data_dark"] = flats, darks
        seconds, (image,) = served(server, open_scan(sparse, Protocol()))
        scores = {"recon-server": Score(seconds, psnr(image, reference))}
        scores |= svmbir_scores(sinogram[::EVERY], radians[::EVERY], reference, scratch)
    started = time.perf_counter()
    image = plain_fbp(sinogram[::EVERY], radians[::EVERY])
    return scores | {"FBP in NumPy": Score(time.perf_counter() - started, psnr(image, reference))}


if __name__ == "__main__":
    print(machine())
    with running_server() as server:
        scores = measure(server)
    ours = scores["recon-server"].seconds
    print_table(
        ["method", "PSNR", "time", "times our time"],
        (
            (name, f"{s.psnr:.2f} dB", f"{s.seconds:.3g} s", f"{s.seconds / ours:.1f}")
            for name, s in scores.items()
        ),
    )
