"""Every solver for images on the two brains, with no other option."""

import numpy as np
from harness import DATA, publish_table

from recon_server import cs, reconstruct
from recon_server.cs.metrics import object_psnr


def row(solver):
    cells = []
    for brain in ("brain_4ch_t2", "brain_8ch"):
        (image,) = reconstruct(DATA / f"mri/{brain}_r4.h5", solver=solver)
        psnr = object_psnr(image.pixels, np.load(DATA / f"mri/{brain}_reference.npy"))
        cells.append(f"{psnr:.1f} dB")
    return f"`{solver}`", image.method.get("transform", ""), *cells, image.method.get("iterations", "")


if __name__ == "__main__":
    names = ["auto", *(name for name, solver in cs.SOLVERS.items() if not solver.signals_only)]
    header = ["Solver", "Its transform", "4 coils", "8 coils", "Iterations, 8 coils"]
    publish_table("results/mri.md", "solvers", header, map(row, names))
