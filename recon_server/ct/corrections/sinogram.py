"""What the steps take and give."""

from dataclasses import dataclass

from recon_server.cs.arrays import Array


@dataclass(frozen=True)
class Sinogram:
    """One detector row. `values` are (view, column), and `views` their numbers in the scan.

    The values are as recorded until `flats.normalise`, and line integrals after it. `flat` and `dark`
    are the means of the row's reference frames.
    """

    values: Array
    views: Array
    flat: Array | None = None
    dark: Array | None = None


@dataclass(frozen=True)
class Recipe:
    """What is the same for every row of a scan: the protocol's keys of these names, or what stood in."""

    signal: str
    rings: str = "auto"
    beam_hardening: tuple[float, ...] = ()
