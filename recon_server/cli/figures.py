"""Pictures for people to look at."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from recon_server.core.files import atomically
from recon_server.cs.arrays import Array


def save_panels(path: Path, panels: Mapping[str, Array]) -> None:
    """Images side by side, under the last one's window."""
    figure = Figure(figsize=(3.2 * len(panels), 3.5), layout="constrained")
    top = float(np.percentile(list(panels.values())[-1], 99))
    for axes, (title, pixels) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        axes.imshow(pixels, cmap="gray", vmin=0, vmax=top)
        axes.set_title(title)
        axes.set_axis_off()
    save(figure, path)


def save(figure: Figure, path: Path) -> None:
    with atomically(path) as partial:
        figure.savefig(partial, format="png", dpi=100)
