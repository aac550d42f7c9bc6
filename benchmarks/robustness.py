"""Whether the gain over tuned BART holds at other accelerations, patterns and noise, and spares a lesion."""

import numpy as np
import scipy.io
from bart_peer import tuned_slice
from harness import DATA, publish_table
from scipy import ndimage
from skimage.metrics import structural_similarity

from recon_server import reconstruct
from recon_server.cs.fourier import to_image, to_kspace
from recon_server.cs.metrics import fit_scale, object_mask, object_psnr
from recon_server.mri.formats.array_scan import cartesian_scan
from recon_server.simulators import sampling
from recon_server.simulators.mri_design import MriDesign
from recon_server.simulators.mri_subject import Subject

LESION_RADIUS, LESION_CONTRAST = 3, 0.1


def coil_images(name):
    if name == "phantom":
        subject = Subject(MriDesign(phantom="brain"))
        return to_image(subject.on_grid(subject.coil_images(0)))
    file, variable = {"4-coil": ("brain_4ch_t2", "img"), "8-coil": ("brain_8ch", "data")}[name]
    return scipy.io.loadmat(DATA / f"mri/{file}_coilimages.mat")[variable].transpose(2, 1, 0)


def lesion_in(reference):
    """A disc in the most even bright tissue."""
    mean = ndimage.uniform_filter(reference, 15)
    unevenness = ndimage.uniform_filter(reference**2, 15) / (mean**2 + 1e-30)
    unevenness[~ndimage.binary_erosion(object_mask(reference), iterations=30)] = np.inf
    row, column = np.unravel_index(unevenness.argmin(), mean.shape)
    rows, columns = np.indices(mean.shape)
    return np.hypot(rows - row, columns - column) <= LESION_RADIUS


def scores(image, with_lesion, reference, lesion):
    inside = object_mask(reference)
    image, with_lesion = (fit_scale(each, reference, inside & ~lesion) for each in (image, with_lesion))
    ssim = structural_similarity(image, reference, data_range=reference.max(), full=True)[1][inside].mean()
    kept = (with_lesion - image)[lesion].mean() / (LESION_CONTRAST * reference[lesion].mean())
    return f"{object_psnr(image, reference):.2f} / {ssim:.3f} / {kept:.0%}"


def row(name, pattern, acceleration, noise):
    rng = np.random.default_rng(0)
    coils = coil_images(name)
    reference = np.linalg.norm(coils, axis=0).astype(float)
    lines = sampling.variable_density(256, acceleration, min(24, 128 // acceleration), rng)
    if pattern == "regular":
        lines = np.union1d(sampling.regular(256, acceleration), sampling.central(256, 24))
    white = rng.standard_normal((*coils.shape, 2)).view(complex)[..., 0] / 2**0.5
    lesion, sampled = lesion_in(reference), np.isin(range(256), lines)[:, None]
    scans = [
        (to_kspace(coils * gain) + noise * np.percentile(reference, 99) * white) * sampled
        for gain in (1, 1 + LESION_CONTRAST * lesion)
    ]
    cells = []
    for protocol in ("auto", "quality"):
        images = [reconstruct(cartesian_scan(kspace, "cyx", 1.0), protocol)[0].pixels for kspace in scans]
        cells.append(scores(*images, reference, lesion))
    bart = tuned_slice(scans[0], reference, 0.002 + noise / 4, counts=(100,), repeats=1)
    again = tuned_slice(scans[1], None, bart.weight, counts=(100,), repeats=1)
    case = f"{name}, {pattern}, R {acceleration}" + (f", noise {noise:.1%}" if noise else "")
    return case, *cells, scores(bart.image, again.image, reference, lesion)


CASES = [
    *(
        (name, *case)
        for name in ("4-coil", "8-coil")
        for case in [*(("random", r, 0) for r in (2, 4, 8)), ("regular", 4, 0), ("random", 4, 0.05)]
    ),
    ("phantom", "random", 4, 0.002),
]

if __name__ == "__main__":
    header = ["Case", "`auto`", "`quality`", "Tuned BART"]
    publish_table("performance.md", "robustness", header, (row(*case) for case in CASES))
