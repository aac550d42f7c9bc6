"""The corrections of a detector row, in their order. A new one is a file and a line here."""

from recon_server.core.findings import Findings
from recon_server.ct.corrections import beam_hardening, dead_columns, flats, lost_samples, rings
from recon_server.ct.corrections.sinogram import Recipe, Sinogram

STEPS = (
    lost_samples.mark,
    flats.normalise,
    dead_columns.bridge,
    rings.suppress,
    beam_hardening.linearise,
)


def corrected(sinogram: Sinogram, recipe: Recipe, findings: Findings) -> Sinogram:
    """Finite line integrals of the views that can be trusted."""
    for step in STEPS:
        sinogram = step(sinogram, recipe, findings)
    return sinogram
