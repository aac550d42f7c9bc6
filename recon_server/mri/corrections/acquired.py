"""What a correction of readouts works on."""

from dataclasses import dataclass, field
from typing import TypeVar

from recon_server.mrd.header import Encoding, MrdHeader
from recon_server.mri.assembly.readouts import Readouts
from recon_server.mri.corrections.whitening import Whitening
from recon_server.mri.settings import MriSettings


@dataclass(frozen=True, kw_only=True)
class Acquired:
    """A work unit's measurements. A step returns a changed copy, made with `dataclasses.replace`.

    `navigators` has the phase-correction readouts of each of the `frames`. `calibration` is empty where
    the frames calibrate themselves. `survey` has the coil survey's readouts, if shading is to be corrected.
    """

    frames: list[Readouts]
    navigators: list[Readouts]
    calibration: Readouts
    survey: Readouts = field(default_factory=Readouts)
    header: MrdHeader
    encoding: Encoding
    whitening: Whitening | None
    settings: MriSettings


Unit = TypeVar("Unit", bound=Acquired)
