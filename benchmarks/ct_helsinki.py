"""The Helsinki fan-beam scan from 360°, 90° and 60°: Matthews correlation with its given segmentation."""

import time

import numpy as np
from harness import DATA, machine, publish_table
from PIL import Image
from skimage.filters import threshold_otsu

import recon_server


def score(arc, **options):
    """Negative values are set to zero, and Otsu's threshold divides the rest."""
    started = time.process_time()
    (image,) = recon_server.reconstruct(
        DATA / "ct/htc2022_ta_full.mat", views=f":{2 * arc + 1}", size=512, **options
    )
    seconds, pixels = time.process_time() - started, np.maximum(image.pixels, 0)
    theirs = np.asarray(Image.open(DATA / "ct/htc2022_ta_full_recon_fbp_seg.png").convert("L")) > 127
    # For two binary images, Matthews' correlation is Pearson's.
    return (
        f"{np.corrcoef((pixels > threshold_otsu(pixels)).ravel(), theirs.ravel())[0, 1]:.3f}",
        f"{seconds:.1f} s",
    )


if __name__ == "__main__":
    print(machine())
    publish_table(
        "results/ct.md",
        "helsinki",
        ["arc", "FBP", "`auto`", "`auto`'s processor time"],
        ((f"{arc}°", score(arc, solver="fbp")[0], *score(arc)) for arc in (360, 90, 60)),
    )
