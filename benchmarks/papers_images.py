"""Brain images. Each experiment yields a header, then rows."""

import time
from functools import cache
from itertools import product

import numpy as np
from harness import DATA

import recon_server
from recon_server import cs
from recon_server.cs import metrics
from recon_server.cs.solvers.tanh_l1 import papers_weights

WEIGHTS = (0.002 * 2.0 ** np.arange(7)).tolist()
RADIUS = np.hypot(*np.mgrid[-128:128, -128:128]) / 128
# Haider's Algorithm 1 has no data-consistency step; the thesis's form for images has.
HAIDER = {"ist": {"solver": "ist"}, "tanh-l1": {"solver": "tanh-l1", "consistency": False}}


@cache
def brain():
    """As in the papers, one magnitude image whose k-space is simulated."""
    image = np.load(DATA / "mri/brain_8ch_reference.npy")
    return image / image.max()


def sampled(fraction, centric=False):
    """Random points, denser toward the centre; or only the central ones."""
    priority = np.random.default_rng(0).exponential(size=RADIUS.shape) * (RADIUS + 0.03) ** 2.5
    priority = RADIUS if centric else priority
    operator = cs.CartesianPoints(np.ones((1, 256, 256)), priority <= np.quantile(priority, fraction))
    return cs.Problem(operator, operator.forward(brain().astype(np.complex64)))


def solved(problem, **options):
    return np.abs(cs.solve(problem, transform="wavelet", wavelet="db4", tolerance=0, **options).image)


def tuned(problem, continuations=(False, True), weights=WEIGHTS, **options):
    """The image with the least error over one sweep, which is the same for every solver."""
    images = (
        solved(problem, weight=w, continuation=c, **options) for w, c in product(weights, continuations)
    )
    return min(images, key=lambda image: metrics.mse(image, brain()))


def quality(image):
    return f"{metrics.psnr(image, brain()):.1f} dB; {metrics.ssim(image, brain()):.3f}"


def thesis_tables():
    """Thesis, Tables 5.2 and 6.1: 25 % of k-space, each solver tuned"""
    problem = sampled(0.25)
    yield "method", "artifact power, thesis", "ours", "SSIM, thesis", "ours"
    for name, power, similarity, image in (
        ("zero filling", 0.0325, 0.51, problem.direct),
        ("the central 25 % instead", 0.0062, "", sampled(0.25, centric=True).direct),
        ("pocs, 10 iterations", 0.0047, "", tuned(problem, solver="pocs", iterations=10)),
        ("pocs, 20 iterations", "", "", tuned(problem, solver="pocs", iterations=20)),
        ("ssf, 10 iterations", 0.0022, "", tuned(problem, solver="ssf", iterations=10)),
        ("ga-pocs, 10 iterations", 0.0021, "", tuned(problem, solver="ga-pocs", iterations=10)),
        ("tanh-l1, 15 iterations", 0.0021, 0.964, tuned(problem, solver="tanh-l1", iterations=15)),
    ):
        ours = f"{metrics.artifact_power(image, brain()):.4f}", f"{metrics.ssim(image, brain()):.3f}"
        yield name, power, ours[0], similarity, ours[1]


def haider_table_3():
    """Haider, Table 3: PSNR and SSIM at 25 %"""
    problem = sampled(0.25)
    yield "setting", *HAIDER
    yield "paper, 15 iterations", "38.6 dB; 0.935", "41.3 dB; 0.971"
    for setting, sweep in {
        "tuned, 15 iterations, fixed threshold": {"iterations": 15, "continuations": [False]},
        "tuned, 15 iterations, continuation allowed": {"iterations": 15},
        "tuned, 100 iterations, continuation": {
            "iterations": 100,
            "continuations": [True],
            "weights": [0.0005, 0.001, *WEIGHTS[:4]],
        },
    }.items():
        yield setting, *(quality(tuned(problem, **sweep, **options)) for options in HAIDER.values())
    magnitudes = cs.Wavelet((256, 256), "db4").magnitudes(problem.direct) / problem.scale
    rules = dict(zip(("smooth_weight", "weight"), papers_weights(magnitudes, is_complex=True), strict=True))
    literal = solved(problem, iterations=15, continuation=False, **rules, **HAIDER["tanh-l1"])
    yield "λ and β held at the paper's rules, 15 iterations", "", quality(literal)


def sampling_sweep():
    """Haider, Table 2: PSNR and SSIM after 15 iterations, each solver tuned"""
    yield "sampled", "ist, paper", "tanh-l1, paper", "ist, ours", "tanh-l1, ours"
    # The paper's PSNRs less 48.1 dB, which a peak of 255 adds to an image scaled to 1.
    for fraction, *paper in (
        (0.05, "27.8 dB; 0.684", "28.0 dB; 0.705"),
        (0.1, "30.8 dB; 0.779", "31.5 dB; 0.818"),
        (0.2, "33.9 dB; 0.899", "35.6 dB; 0.847"),
        (0.3, "39.2 dB; 0.941", "43.0 dB; 0.979"),
        (0.4, "43.1 dB; 0.972", "48.0 dB; 0.992"),
        (0.5, "47.3 dB; 0.988", "51.4 dB; 0.996"),
    ):
        ours = (quality(tuned(sampled(fraction), iterations=15, **options)) for options in HAIDER.values())
        yield f"{fraction:.0%}", *paper, *ours


def datta_table_2():
    """Datta, Table 2: PSNR, NMSE and CPU time on the two multi-coil brains, all with ti-wavelet"""
    scans = ("brain_4ch_t2", "brain_8ch")
    yield "solver", *(f"{scan}, {kind}" for scan in scans for kind in ("no options", "tuned"))

    def trial(scan, **options):
        reference, started = np.load(DATA / f"mri/{scan}_reference.npy"), time.process_time()
        (image,) = recon_server.reconstruct(DATA / f"mri/{scan}_r4.h5", transform="ti-wavelet", **options)
        seconds, mask = time.process_time() - started, metrics.object_mask(reference)
        nmse = metrics.nmse(metrics.fit_scale(image.pixels, reference, mask)[mask], reference[mask])
        return metrics.object_psnr(image.pixels, reference), nmse, seconds, image.method["weight"]

    def cells(scan, solver):
        trial(scan, solver=solver, iterations=1)  # loads what the solver needs
        plain = trial(scan, solver=solver)
        factors = [{"sigma_factor": f} for f in (0.5, 0.7, 0.8, 0.9)] if solver == "sl0" else [{}]
        sweep = product((0.7, 1, 1.4), factors)
        best = max(trial(scan, solver=solver, weight=times * plain[3], **factor) for times, factor in sweep)
        return "{:.2f} dB; {:.4f}; {:.1f} s".format(*plain), f"{max(best, plain)[0]:.2f} dB"

    for solver in ("sparsa", "ist", "aista", "sl0", "acsl0"):
        yield solver, *(cell for scan in scans for cell in cells(scan, solver))
