"""The reconstruction of one detector row."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from recon_server import cs
from recon_server.core.findings import Findings
from recon_server.core.image import Image
from recon_server.core.modality import UnitResult, WorkUnit
from recon_server.ct.assembly.rows import Row
from recon_server.ct.assembly.survey import Survey
from recon_server.ct.corrections import shadow, truncation
from recon_server.ct.corrections.measures import noise_level
from recon_server.ct.corrections.steps import corrected
from recon_server.ct.reconstruction import prior
from recon_server.ct.reconstruction.fan import FanBeam
from recon_server.ct.reconstruction.filters import windowed
from recon_server.ct.reconstruction.geometry import Grid, in_order
from recon_server.ct.reconstruction.parallel import ParallelBeam
from recon_server.ct.settings import CtSettings

_GRID_MULTIPLE = 16  # suits four wavelet levels, and the FFT


@dataclass(frozen=True)
class SliceUnit(WorkUnit):
    """`number` is the row's. `template` is the finished image but for its pixels and method."""

    number: int
    row: Row
    survey: Survey
    size: int
    settings: CtSettings
    template: Image

    @property
    def label(self) -> str:
        return f"slice {self.number + 1}"

    @property
    def is_direct(self) -> bool:
        settings = self.settings
        wants_prior = any(
            value is not None for value in (settings.transform, settings.weight, settings.shrinkage)
        )
        is_plain = (
            settings.solver == "auto"
            and (self.survey.geometry.is_dense or bool(settings.filter))
            and not wants_prior
        )
        return is_plain or settings.solver in ("fbp", "zero-filled")

    @property
    def memory_bytes(self) -> int:
        geometry = self.survey.geometry
        width = 2 * geometry.reach + self.survey.truncated * geometry.columns
        per_pixel = 100 if geometry.is_fan else 260
        solving = 0 if self.is_direct else per_pixel * width**2
        return int(100 * len(self.row.views) * width + 60 * self.size**2 + solving)

    def reconstruct(self, cancelled: Callable[[], bool], carry: Any = None) -> UnitResult:
        findings = Findings()
        settings, grid = self.settings, Grid.square(self.size)
        sinogram = corrected(self.row, self.survey.recipe, findings).values
        sinogram, _ = in_order(sinogram, self.survey.angles[self.row.views])
        # A power of two keeps squares within single precision and changes no digit.
        unit = 2.0 ** math.frexp(float(np.abs(sinogram).max()))[1]
        sinogram /= unit
        sigma = noise_level(sinogram)
        sinogram, geometry, is_cut = truncation.completed(sinogram, self.survey.geometry)
        border = max(math.ceil(geometry.field_radius - self.size / 2), 0)
        field = Grid.square(self.size + 2 * border)
        support, contour = field.disc(geometry.field_radius), "none"
        if self.row.mask is not None:
            support, contour = support & field.take(self.row.mask, grid), "mask"
        elif settings.contour == "hull" or (settings.contour == "auto" and not self.is_direct):
            cast = None if is_cut else shadow.find_shadow(sinogram)
            hull = shadow.convex_hull(cast, geometry, field) if cast else None
            if cast and hull is not None:
                sinogram, support, contour = sinogram - cast.air[:, None], support & hull, "hull"
            elif settings.contour == "hull":
                findings.warn("no contour was used for a slice in which air does not surround the object")

        model = FanBeam if geometry.is_fan else ParallelBeam
        method: dict[str, Any] = {"solver": "fbp"}
        history: dict[str, list[float]] = {}
        if self.is_direct or not support.any():
            image = model.fbp(windowed(sinogram, settings.filter), geometry, grid) * grid.take(support, field)
        else:
            box = field.around(support, _GRID_MULTIPLE)
            inside = box.take(support, field)
            operator = model(geometry, box, inside)
            data, noise = operator.measurements(sinogram), operator.image_noise(sigma)
            problem = cs.Problem(operator, data, noise, support=inside, nonnegative=settings.nonnegative)
            result = prior.solve(problem, settings, geometry.has_wedge, cancelled)
            image, method, history = grid.take(result.image, box), result.parameters, result.history

        pixels = image.astype(float) * (unit / self.template.plane.spacing_mm[0])
        if settings.water_per_mm:
            pixels = 1000 * (pixels / settings.water_per_mm - 1)
        center = f"{self.survey.geometry.center:.2f}"
        method |= {"center": center, "views": len(geometry.angles), "contour": contour}
        finished = replace(self.template, pixels=pixels.astype(np.float32), method=method)
        return UnitResult([finished], history=history).with_findings(findings, self.label)
