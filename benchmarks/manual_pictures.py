"""Draws the README's and the tutorial's pictures, from the simulators."""

import numpy as np
from harness import DOCS
from matplotlib.figure import Figure

from recon_server import reconstruct
from recon_server.service.inspection import picture_of
from recon_server.simulators.ct import simulate_ct
from recon_server.simulators.mri import simulate_cine, simulate_mri
from recon_server.simulators.mwi import simulate_mwi
from recon_server.simulators.spoiling.mri import spoiled


def middle(simulation, protocol="auto", **values):
    images = reconstruct(simulation.scan, protocol, **values)
    return images[(len(images) - 1) // 2].pixels


def draw(name, rows, row_names=()):
    """Each row maps titles to (pixels, the percentile that is white)."""
    figure = Figure(figsize=(2.1 * len(rows[0]), 2.05 * len(rows) + 0.25), layout="constrained")
    grid = figure.subplots(len(rows), len(rows[0]), squeeze=False, subplot_kw={"xticks": [], "yticks": []})
    for index, row in enumerate(rows):
        for axes, (title, (pixels, white)) in zip(grid[index], row.items(), strict=True):
            axes.imshow(pixels, cmap="gray", vmin=0, vmax=np.percentile(pixels, white))
            axes.set_title("" if index else title, fontsize=10)
    for axes, row_name in zip(grid[:, 0], row_names, strict=False):
        axes.set_ylabel(row_name)
    figure.savefig(DOCS / "pictures" / f"{name}.png", dpi=100)


def overview():
    cases = {
        "MRI, 1/4 of the lines": (simulate_mri(phantom="brain"), {}, 97),
        "Cine, 1/8 of the lines": (simulate_cine(), {}, 97),
        "CT, 24 views": (simulate_ct(views=24), {}, 97),
        "Microwave, 10 % of points": (simulate_mwi(depths_mm=[40], fraction=0.1), {"depth_mm": 40}, 99.9),
    }
    rows = [
        {title: (middle(scan, protocol, **values), white) for title, (scan, values, white) in cases.items()}
        for protocol in ("zero-filled", "auto")
    ]
    draw("overview", rows, ("direct", "recon-server"))


def tutorial():
    brain = simulate_mri(phantom="brain")
    panels = {
        "the measured lines": (picture_of(brain.scan)[1], 100),
        "zero-filled": (middle(brain, "zero-filled"), 97),
        "default": (middle(brain), 97),
    }
    draw("tutorial-mri", [panels])
    faulty = spoiled(brain, ["spike"], 0)
    panels = {"outliers=keep": (middle(faulty, outliers="keep"), 97), "default": (middle(faulty), 97)}
    draw("tutorial-spikes", [panels])
    views, raster = simulate_ct(views=30), simulate_mwi(depths_mm=[40], fraction=0.2)
    panels = {
        "CT, back projection": (middle(views, "zero-filled"), 97),
        "CT, default": (middle(views), 97),
        "microwave raster": (middle(raster, background="mean"), 99.9),
        "focused at 40 mm": (middle(raster, depth_mm=40), 99.9),
    }
    draw("tutorial-others", [panels])


if __name__ == "__main__":
    overview()
    tutorial()
