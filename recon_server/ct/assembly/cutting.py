"""How a surveyed scan is cut into work units."""

from collections.abc import Iterable, Iterator
from typing import Protocol

from recon_server.core.modality import WorkUnit
from recon_server.ct.assembly.layout import Layout
from recon_server.ct.assembly.rows import Rows
from recon_server.ct.assembly.survey import Survey
from recon_server.ct.labels import attributes
from recon_server.ct.reconstruction.slice_unit import SliceUnit


class Cutter(Protocol):
    def units(self, ready: Iterable[int], survey: Survey) -> Iterator[WorkUnit]:
        """What can go now that the `ready` rows have all that they will get. It takes each from `Rows`."""

    def remaining(self, survey: Survey) -> Iterator[WorkUnit]:
        """What it held back for rows that will now never come."""


class Slices:
    """Each detector row is one slice."""

    def __init__(self, layout: Layout, rows: Rows) -> None:
        self._layout, self._rows = layout, rows
        self._series = attributes.series_of(layout.header, layout.settings.water_per_mm is not None)

    def units(self, ready: Iterable[int], survey: Survey) -> Iterator[WorkUnit]:
        layout = self._layout
        for number in ready:
            incomplete = not self._rows.is_whole(number)
            template = attributes.template(layout.header, self._series, number, layout.size, incomplete)
            row = layout.selected(self._rows.take(number))
            yield SliceUnit(number, row, survey, layout.size, layout.settings, template)

    def remaining(self, survey: Survey) -> Iterator[WorkUnit]:
        return iter(())
