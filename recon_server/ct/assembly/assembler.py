"""Turns a CT scan's chunks into slices to reconstruct."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from recon_server.core.errors import InputError, ProtocolError
from recon_server.core.modality import Assembler, Context, WorkUnit
from recon_server.core.scan import Chunk
from recon_server.core.text import quoted, suggestion
from recon_server.cs.arrays import Array
from recon_server.ct.assembly.rows import Row, Rows
from recon_server.ct.corrections import axis, shadow
from recon_server.ct.corrections.preparation import prepared, signal_of
from recon_server.ct.formats.header import CtHeader
from recon_server.ct.labels import attributes
from recon_server.ct.reconstruction.geometry import Geometry, in_order
from recon_server.ct.reconstruction.slice_unit import SliceUnit, Survey
from recon_server.ct.settings import CtSettings, chosen

_WIDEST_CONE = math.radians(2)


class CtAssembler(Assembler):
    """No row goes before the lead row, so the images do not depend on the chunks' order or size."""

    def __init__(self, header: CtHeader, settings: CtSettings, context: Context) -> None:
        self._settings, self._context = settings, context
        self._size = settings.size or header.columns
        context.require("matrix", max(header.columns, header.rows, self._size))
        context.require("scan_memory_bytes", 100 * (header.views or 0) * header.columns)
        self._header = header = header.under(settings)
        self._angles = header.radians(context.warn)
        self._used = np.isin(header.sent, chosen(settings.views, header.scanned_views))
        if not self._can_use(np.arange(len(self._angles))):
            raise ProtocolError("a slice takes at least two directions; check the angles and the views key")
        if header.center is not None and not 0 <= header.center <= header.columns - 1:
            raise ProtocolError(
                f"center = {header.center:g} is off the detector's columns, 0 to {header.columns - 1}"
            )
        self._series = attributes.series_of(header, settings.water_per_mm is not None)
        self._rows = Rows(header, self._size, self._reserve)
        self._leads = header.lead_rows
        self._survey: Survey | None = None
        self.expected_images = header.rows if settings.reconstruct else 0
        for key in list(header.model_extra or ())[:10]:
            context.warn(f"ignored {quoted(key)} in the header{suggestion(key, CtHeader.model_fields)}")
        if header.rows * header.voxel_mm[1] / header.voxel_mm[0] / header.source_pixels > 2 * _WIDEST_CONE:
            context.warn("each row is taken as a flat fan, so slices far from the cone's middle blur")

    @property
    def held_bytes(self) -> int:
        return self._rows.held_bytes

    def _reserve(self, amount: int) -> None:
        self._context.require("scan_memory_bytes", self.held_bytes + amount)

    def add(self, chunk: Chunk) -> Iterable[WorkUnit]:
        if not self._settings.reconstruct:
            return ()
        touched = self._rows.add(chunk)
        if chunk.kind in ("flats", "darks") and any(row in self._rows.taken for row in touched):
            self._context.warn(
                f'{chunk.kind} came too late; send them first, or give their number as "{chunk.kind}" '
                "in the header"
            )
        if chunk.kind == "mask" and self._rows.taken and "row" not in chunk.arrays:
            self._context.warn("the mask came too late for some slices; send it first")
        return self._release(touched) if touched else ()

    def _release(self, touched: Iterable[int]) -> Iterator[WorkUnit]:
        while self._survey is None:
            if not self._rows.is_whole(self._leads[0]):
                return
            yield from self._try_lead()
            touched = self._rows.waiting()
        yield from (self._unit(row, False) for row in touched if self._rows.is_whole(row))

    def finish(self, interrupted: bool) -> Iterator[WorkUnit]:
        if not self._settings.reconstruct:
            return
        waiting, shortfall = self._rows.waiting(), self._rows.shortfall()
        if not (waiting or self._rows.taken or interrupted):
            raise InputError("the scan holds no projections")
        if waiting and self._can_use(self._rows.peek(waiting[0]).views):
            if not (shortfall or interrupted):
                self._context.warn("fewer flats or darks came than the header promises")
            self._leads = [row for row in self._leads if row in waiting] or [waiting[len(waiting) // 2]]
            while self._survey is None:
                yield from self._try_lead()
            yield from (self._unit(row, not self._rows.is_whole(row)) for row in self._rows.waiting())
        if shortfall and not interrupted:
            raise InputError(f'{shortfall}; send the rest, or correct "angles" and "rows" in the header')

    def _can_use(self, views: Array) -> bool:
        angles = self._angles[views[self._used[views]]]
        return len(angles) > 1 and float(np.abs(np.sin(angles - angles[0])).max()) > 1e-3

    def _selected(self, row: Row) -> tuple[Row, Array]:
        used = self._used[row.views]
        if not used.all():
            row = replace(row, values=row.values[used], views=row.views[used])
        return row, self._angles[row.views]

    def _try_lead(self) -> Iterator[WorkUnit]:
        """Survey the next lead row. It is the first slice if it shows the object, or is the last."""
        number, header = self._leads.pop(0), self._header
        row, angles = self._selected(self._rows.peek(number))
        self._reserve(100 * row.values.size)
        signal = header.signal or signal_of(row)
        try:
            rings = "none" if self._settings.rings == "none" else "auto"
            sinogram = prepared(row, signal, rings, lambda text: None)
        except InputError:  # its own unit reports that
            sinogram = np.zeros(row.values.shape)
        sinogram, angles = in_order(sinogram, angles)
        is_visible = shadow.shows_object(sinogram)
        if self._leads and not is_visible:
            return
        middle = (header.columns - 1) / 2
        geometry = Geometry(angles, header.columns, middle, header.source_pixels)
        found = axis.Axis(middle, "the detector's middle", math.inf)
        if header.center is not None:
            found = axis.Axis(header.center, "as given")
        elif is_visible:
            found = axis.find_axis(sinogram, geometry)
        geometry = replace(geometry, center=round(found.center, 2))
        self._survey = Survey(geometry, signal, shadow.is_truncated(sinogram))
        self._report(row, sinogram, self._survey, found)
        yield self._unit(number, not self._rows.is_whole(number))

    def _report(self, row: Row, sinogram: Array, survey: Survey, found: axis.Axis) -> None:
        warn, geometry = self._context.warn, survey.geometry
        self._context.note(
            f"the axis is at column {geometry.center:.2f} ({found.method}); values are {survey.signal}"
        )
        if found.doubt > 1:
            warn(f"the views do not fix the axis well; column {geometry.center:.2f} was used, or set center")
        if survey.signal == "counts" and row.flat is None:
            warn(
                "there are no flats, so the brightest values were taken as the open beam; "
                "if −log is already taken, set signal=attenuation"
            )
        if survey.truncated and geometry.is_full_turn and 2 * geometry.field_radius > 1.2 * self._size:
            warn(f"the scan covers more than the image; set size={math.ceil(2 * geometry.field_radius)}")
        elif survey.truncated:
            warn("the object is wider than the detector, so values are approximate, most of all near the rim")
        if self._settings.mask and row.mask is None:
            warn("mask names a file, which a server does not open; send the contour as a mask chunk")
        if axis.turns_the_other_way(sinogram, geometry):
            warn("opposite rays agree better with the rotation reversed; negate the angles")

    def _unit(self, number: int, incomplete: bool) -> SliceUnit:
        assert self._survey is not None
        row, angles = self._selected(self._rows.take(number))
        template = attributes.template(self._header, self._series, number, self._size, incomplete)
        unit = SliceUnit(
            f"slice {number + 1}", row, angles, self._survey, self._size, self._settings, template
        )
        self._context.require("scan_memory_bytes", unit.memory_bytes)
        return unit
