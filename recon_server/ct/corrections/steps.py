"""The corrections of a detector row, in their order. A new one is a file and a line here."""

from recon_server.core.findings import Findings
from recon_server.ct.corrections import (
    air,
    bad_views,
    bands,
    beam_hardening,
    dead_columns,
    flats,
    lost_samples,
    rings,
    zingers,
)
from recon_server.ct.corrections.sinogram import Recipe, Sinogram

STEPS = (
    bad_views.leave_out,
    lost_samples.mark,
    flats.normalise,
    zingers.remove,
    bands.level,
    dead_columns.bridge,
    rings.suppress,
    air.level,
    beam_hardening.linearise,
)


def corrected(sinogram: Sinogram, recipe: Recipe, findings: Findings) -> Sinogram:
    """Finite line integrals of the views that can be trusted, with neighbouring angles side by side."""
    if recipe.ranks is not None:
        sinogram = sinogram.picked(recipe.ranks[sinogram.views].argsort())
    for step in STEPS:
        sinogram = step(sinogram, recipe, findings)
    return sinogram
