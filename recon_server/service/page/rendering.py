"""Draws the status page. It is one document, with no script and no outside asset."""

import base64
import io
import time
from functools import cache
from importlib import resources

import numpy as np
from jinja2 import Environment, StrictUndefined, Template
from PIL import Image

from recon_server.core.image import DISCLAIMER
from recon_server.core.version import VERSION
from recon_server.dicom.intensity import Levels
from recon_server.service.hosting.site import Site
from recon_server.service.storage.outputs import grey_levels

_PLOT_WIDTH, _PLOT_HEIGHT, _PLOT_POINTS = 150, 56, 100


def render(site: Site) -> str:
    running, recent = site.service.board.snapshot()
    outbox = site.outbox
    return _template().render(
        site=site,
        running=running,
        recent=recent,
        stored={outcome.value: count for outcome, count in list(outbox.outcomes.items())} if outbox else {},
        now=time.perf_counter(),
        version=VERSION,
        disclaimer=DISCLAIMER,
    )


@cache
def _template() -> Template:
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"png": _png, "curve": _curve}
    return environment.from_string((resources.files(__package__) / "status.html").read_text("utf-8"))


def _png(levels: Levels) -> str:
    buffer = io.BytesIO()
    Image.fromarray(grey_levels(levels)).save(buffer, "PNG", compress_level=1)
    return base64.b64encode(buffer.getvalue()).decode()


def _curve(changes: list[float]) -> str:
    """SVG points on a logarithmic scale."""
    values = np.log10(np.clip(np.nan_to_num(changes), 1e-12, 1e12))
    picked = np.linspace(0, len(values) - 1, min(len(values), _PLOT_POINTS)).astype(int)
    heights = (values.max() - values[picked]) / max(np.ptp(values), 1e-9) * _PLOT_HEIGHT
    return " ".join(
        f"{x:.1f},{y:.1f}" for x, y in zip(picked / picked[-1] * _PLOT_WIDTH, heights, strict=True)
    )
