"""Draws the README's picture from the simulators: the direct image of each scan, and the default."""

import numpy as np
from harness import DOCS
from matplotlib.figure import Figure

from recon_server import reconstruct
from recon_server.simulators.ct import simulate_ct
from recon_server.simulators.mri import simulate_cine, simulate_mri
from recon_server.simulators.mwi import simulate_mwi

CASES = {
    "MRI, 1/4 of the lines": (simulate_mri(phantom="brain"), {}),
    "Cine, 1/8 of the lines": (simulate_cine(), {}),
    "CT, 24 views": (simulate_ct(views=24), {}),
    "Microwave, 10 % of points": (simulate_mwi(depths_mm=[40], fraction=0.1), {"depth_mm": 40}),
}

if __name__ == "__main__":
    figure = Figure(figsize=(8.4, 4.3), layout="constrained")
    grid = figure.subplots(2, len(CASES), subplot_kw={"xticks": [], "yticks": []})
    for column, (title, (simulation, values)) in zip(grid.T, CASES.items(), strict=True):
        column[0].set_title(title, fontsize=10)
        for axes, protocol in zip(column, ("zero-filled", "auto"), strict=True):
            pixels = reconstruct(simulation.scan, protocol, **values)[0].pixels
            axes.imshow(pixels, cmap="gray", vmin=0, vmax=np.percentile(pixels, 99.9 if values else 97))
    grid[0, 0].set_ylabel("direct")
    grid[1, 0].set_ylabel("recon-server")
    figure.savefig(DOCS / "overview.png", dpi=100)
