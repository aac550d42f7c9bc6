"""Microwave imaging's row in the table of modalities."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from recon_server.core.array_files import container_of
from recon_server.core.errors import InputError
from recon_server.core.modality import Assembler, Context, Match, Modality
from recon_server.core.records import RecordStore
from recon_server.core.scan import Chunk, Header, Scan
from recon_server.core.text import is_text
from recon_server.mwi.assembly.grid import Grid, infer_grid
from recon_server.mwi.corrections.raster import frequency_text
from recon_server.mwi.formats import stream
from recon_server.mwi.formats.csv_file import has_header
from recon_server.mwi.formats.reading import read_scan
from recon_server.mwi.formats.stream import Points
from recon_server.mwi.formats.touchstone import is_touchstone
from recon_server.mwi.settings import MwiSettings

_GEOMETRY_KEYS = {"depth_mm", "step_mm", "frequency_ghz", "band_ghz", "autofocus"}
_SNIFFED_BYTES = 1 << 14


class Mwi(Modality[MwiSettings]):
    name = "mwi"
    settings = MwiSettings

    def recognise(self, path: Path, values: Mapping[str, Any]) -> Match:
        if path.is_dir():
            return Match.CERTAIN if any(map(is_touchstone, path.iterdir())) else Match.NO
        with path.open("rb") as file:
            start = file.read(_SNIFFED_BYTES)
        if kind := container_of(path):
            if _GEOMETRY_KEYS & set(values):
                return Match.CERTAIN
            return Match.NO if kind == "hdf5" else Match.POSSIBLE
        if not is_text(start):
            return Match.NO
        if is_touchstone(path) or has_header(start):
            return Match.CERTAIN
        return Match.LIKELY if path.suffix.lower() in (".csv", ".tsv") else Match.NO

    def read(self, path: Path, settings: MwiSettings) -> Scan:
        return read_scan(path, settings)

    def assembler(self, header: Header, settings: MwiSettings, context: Context) -> Assembler:
        from recon_server.mwi.assembly.assembler import MwiAssembler

        return MwiAssembler(header, settings, context)

    def describe(self, scan: Scan) -> dict[str, str]:
        blocks, grid = _survey(scan)
        x_mm, y_mm = stream.positions_of(blocks)
        row, column = grid.y.index(y_mm), grid.x.index(x_mm)
        places = grid.cells_hit(x_mm, y_mm)
        jitter = np.hypot(
            (grid.x.in_steps(x_mm) - column) * grid.x.step_mm, (grid.y.in_steps(y_mm) - row) * grid.y.step_mm
        )
        return {
            "grid": str(grid),
            "first point": f"x = {grid.x.first_mm:g} mm, y = {grid.y.first_mm:g} mm",
            "measured": f"{places} points ({places / grid.x.count / grid.y.count:.1%})",
            "lines": f"{np.unique(row).size} of {grid.y.count}",
            "jitter": f"up to {jitter.max():.3f} mm",
            "frequencies": frequency_text(stream.frequencies_of(blocks)),
            "samples": f"{sum(block.data.size for block in blocks)}, "
            f"{sum(np.isnan(block.data).sum() for block in blocks)} of them NaN or infinite",
        }

    def undersample(self, scan: Scan, factor: float, seed: int) -> Scan:
        """Points drawn evenly at random, the same at every frequency."""
        _, grid = _survey(scan)
        kept = np.random.default_rng(seed).random(grid.shape) < 1 / factor

        def chunks() -> Iterator[Chunk]:
            for chunk in scan.chunks():
                if chunk.kind != stream.POINTS:
                    yield chunk
                    continue
                block = Points.of_chunk(chunk)
                row, column = grid.y.index(block.y_mm) % grid.y.count, grid.x.index(block.x_mm) % grid.x.count
                yield from block.taken(kept[row, column]).chunks()

        return Scan(stream.header_of(grid), chunks)

    def warm_up(self) -> None:
        places = np.arange(0, 64, 3)
        points = Points(places % 8.0, places // 8.0, np.array([30.0]), np.exp(1j * places)[:, None])
        context = Context(lambda text: None, lambda text: None, RecordStore())
        assembler = self.assembler(stream.header_of(None), MwiSettings.parse({"iterations": 1}), context)
        assembler.add(next(points.chunks()))
        for unit in assembler.finish(False):
            unit.reconstruct(lambda: False)


def _survey(scan: Scan) -> tuple[list[Points], Grid]:
    blocks = [Points.of_chunk(chunk) for chunk in scan.chunks() if chunk.kind == stream.POINTS]
    if not any(block.data.size for block in blocks):
        raise InputError("the scan holds no points")
    return blocks, stream.stated_grid(scan.header) or infer_grid(*stream.positions_of(blocks))
