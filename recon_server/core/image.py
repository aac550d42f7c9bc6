"""A reconstructed image, with all that DICOM and MRD need to say about it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from recon_server.cs.arrays import Array

Vector = tuple[float, float, float]

DISCLAIMER = "Research software, not a medical device. Not for diagnostic use."


@dataclass(frozen=True)
class Plane:
    """Where an image lies, in patient LPS coordinates. `centre_mm` is at pixel (rows // 2, columns // 2)."""

    spacing_mm: tuple[float, float]  # between rows, between columns
    thickness_mm: float = 1.0
    centre_mm: Vector = (0.0, 0.0, 0.0)
    row_direction: Vector = (1.0, 0.0, 0.0)  # along a row, as the column index rises
    column_direction: Vector = (0.0, 1.0, 0.0)
    slice_direction: Vector = (0.0, 0.0, 1.0)


@dataclass(frozen=True)
class Series:
    """Images with equal `Series` values form one series, and share one shape and one intensity scale.

    `step` fixes the value of one stored level; otherwise the series' first image sets it.
    With a `rescale_type`, DICOM carries the scale as RescaleSlope, as CT requires.
    Without `in_patient_space` it carries the pixel spacing but no position. With `is_phase` the pixels
    are radians.
    """

    description: str
    dicom_modality: str
    sop_class_uid: str
    key: tuple[Any, ...] = ()
    signed: bool = False
    step: float | None = None
    rescale_type: str | None = None
    in_patient_space: bool = True
    is_phase: bool = False


@dataclass(frozen=True)
class Image:
    """`pixels` is real, (row, column). `instance` counts from 1 within the series.

    `attributes` holds the modality's DICOM attributes by keyword; None leaves one present but empty.
    `method` is the solver and its parameters. `mrd_fields` go into the MRD image header.
    `suspect` says that the image fails to explain its measurements. `assumptions` are the guesses that it
    rests on. `complex_pixels` is there when the protocol asks for complex values; `pixels` is its magnitude.
    """

    pixels: Array
    series: Series
    instance: int
    plane: Plane
    method: Mapping[str, Any] = field(default_factory=dict)
    attributes: Mapping[str, Any] = field(default_factory=dict)
    mrd_fields: Mapping[str, Any] = field(default_factory=dict)
    frame: int = 0
    frames: int = 1
    preview: bool = False
    incomplete: bool = False
    suspect: bool = False
    assumptions: tuple[str, ...] = ()
    complex_pixels: Array | None = None

    @property
    def marks(self) -> list[str]:
        """The words by which every output says that this is no ordinary image."""
        return [name.upper() for name in ("preview", "incomplete", "suspect") if getattr(self, name)]

    @property
    def method_text(self) -> str:
        return " ".join(
            f"{name}={value:.4g}" if isinstance(value, float) else f"{name}={value}"
            for name, value in self.method.items()
        )
