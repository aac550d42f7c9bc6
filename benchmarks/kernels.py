"""Each compiled kernel on one core, beside its NumPy reference and the FFTs alone."""

import timeit
from contextlib import ExitStack

import numpy as np
import scipy.fft
from harness import machine, publish_table

from recon_server import cs
from recon_server.cs.kernels import cores
from recon_server.cs.kernels.frame_mix import mix_frames
from recon_server.cs.operators.nufft import NonCartesian
from recon_server.simulators import sampling

RNG = np.random.default_rng(0)


def noise(*shape):
    return RNG.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]


def milliseconds(call):
    return 1000 * min(timeit.repeat(call, number=1, repeat=30))


def ffts(shape, axes):
    """SciPy's forward and inverse transforms, in place, and nothing else."""
    block = noise(*shape)
    return lambda: scipy.fft.ifftn(
        scipy.fft.fftn(block, axes=axes, overwrite_x=True), axes=axes, overwrite_x=True
    )


def cases():
    """(name, kernel, reference, floor). A step with no FFT is set against one FFT pair of its own input."""
    maps, x, out = noise(8, 256, 256), noise(256, 256), noise(256, 256)
    spokes = sampling.golden_radial(256, 4, 0).reshape(-1, 2)
    for name, operator, floor in (
        ("AᴴA, Cartesian lines", cs.CartesianLines(maps, RNG.random(256) < 0.25), ffts(maps.shape, (1,))),
        (
            "AᴴA, Cartesian points",
            cs.CartesianPoints(maps, RNG.random(x.shape) < 0.25),
            ffts(maps.shape, (1, 2)),
        ),
        ("AᴴA, radial", NonCartesian(maps, [spokes], [np.ones(len(spokes))]), ffts((8, 512, 512), (1, 2))),
    ):
        yield name, lambda a=operator: a.normal(x, out), lambda a=operator: a.adjoint(a.forward(x)), floor
    wavelet, rule = cs.UndecimatedWavelet(x.shape), cs.Shrinkage("wiener")
    yield (
        "wavelet and shrinkage",
        lambda: wavelet.shrink(x, rule, 1.0, out),
        lambda: cs.Transform.shrink(wavelet, x, rule, 1.0),
        ffts(x.shape, (0, 1)),
    )
    frames, mixed, matrix = noise(24, 256, 256), noise(24, 256, 256), noise(24, 24).real
    yield (
        "mixing 24 frames",
        lambda: mix_frames(matrix, frames, mixed),
        lambda: np.tensordot(matrix, frames, 1),
        ffts(frames.shape, (0,)),
    )


def rows():
    for name, *calls in cases():
        kernel, reference, floor = map(milliseconds, calls)
        yield name, f"{kernel:.2f} ms", f"{reference:.1f} ms", f"{floor:.2f} ms", f"{kernel / floor:.2f}"


if __name__ == "__main__":
    print(machine())
    # With the other cores marked busy, no kernel borrows them.
    with ExitStack() as stack:
        for _ in range(cores.COUNT):
            stack.enter_context(cores.occupied())
        header = ["Kernel", "Time", "NumPy reference", "SciPy's FFTs alone", "Time / FFTs"]
        publish_table("results/mri.md", "kernels", header, rows())
