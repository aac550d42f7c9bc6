"""The prior for several contrasts of one slice (contrast, ..., y, x)."""

from recon_server.cs.transforms.spatiotemporal import Spatiotemporal


class Contrasts(Spatiotemporal):
    """Echoes share their edges and a few decay curves, as the frames of a cine do."""
