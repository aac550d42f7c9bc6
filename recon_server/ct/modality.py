"""CT's row in the table of modalities. Numerics are imported where they are used, so recognising is quick."""

from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from recon_server.core.errors import InputError
from recon_server.core.modality import Assembler, Context, Match, Modality
from recon_server.core.records import RecordStore
from recon_server.core.scan import Chunk, Header, Scan
from recon_server.ct.formats import reading
from recon_server.ct.formats.header import CtHeader
from recon_server.ct.settings import CtSettings


class Ct(Modality[CtSettings]):
    name = "ct"
    settings = CtSettings

    def recognise(self, path: Path, values: Mapping[str, Any]) -> Match:
        return reading.recognise(path, values)

    def read(self, path: Path, settings: CtSettings) -> Scan:
        return reading.read(path, settings)

    def assembler(self, header: Header, settings: CtSettings, context: Context) -> Assembler:
        from recon_server.ct.assembly.assembler import CtAssembler

        return CtAssembler(CtHeader.parse(header.text), settings, context)

    def describe(self, scan: Scan) -> dict[str, str]:
        header = CtHeader.parse(scan.header.text)
        frames: Counter[str] = Counter()
        element = "-"
        for chunk in scan.chunks():  # the first row's references come before its views
            data = chunk.arrays.get("data", np.empty(0))
            if chunk.kind in ("projections", "sinograms"):
                element = data.dtype.name
                break
            frames[chunk.kind] += len(data) if data.ndim == 3 else 1
        try:
            degrees = np.degrees(header.radians())
            step = np.median(np.diff(np.sort(degrees))) if len(degrees) > 1 else 0
            angles = f"{degrees.min():.5g}° to {degrees.max():.5g}°, {step:.3g}° apart"
        except InputError as error:
            angles = str(error)
        source, detector = header.source_axis_mm, header.source_detector_mm
        return {
            "beam": f"fan; source to axis {source} mm, to detector {detector} mm" if source else "parallel",
            "views": str(len(header.sent)),
            "angles": angles,
            "detector": f"{header.rows} x {header.columns} (rows x columns), {element}",
            "pixel": f"{header.pixel_mm:g} mm" if header.pixel_mm else "not stated",
            "flats": str(header.flats or frames["flats"]),
            "darks": str(header.darks or frames["darks"]),
            "axis": "not stated" if header.center is None else f"column {header.center:g}",
        }

    def undersample(self, scan: Scan, factor: float, seed: int) -> Scan:
        """Evenly spaced views. `seed` picks the first."""
        header = CtHeader.parse(scan.header.text)
        sent, factor = header.sent, max(factor, 1)
        order = np.arange(len(sent)) if header.angles is None else np.argsort(header.radians(), kind="stable")
        keep = np.zeros(len(sent), bool)
        keep[order[np.arange(seed % int(factor), len(sent), factor).astype(int)]] = True

        def chunks() -> Iterator[Chunk]:
            view = 0
            for chunk in scan.chunks():
                data = chunk.arrays["data"]
                if chunk.kind == "sinograms":
                    kept = data.reshape(-1, len(sent), header.columns)[:, keep]
                    yield Chunk(chunk.kind, {**chunk.arrays, "data": kept}, len(kept) * int(keep.sum()))
                elif chunk.kind == "projections":
                    view = int(chunk.arrays["view"].item()) if "view" in chunk.arrays else view
                    frames = data.reshape(-1, header.rows, header.columns)
                    kept = frames[keep[view : view + len(frames)]]
                    if len(kept):
                        yield Chunk(
                            chunk.kind, {"data": kept, "view": np.array([keep[:view].sum()])}, len(kept)
                        )
                    view += len(frames)
                else:
                    yield chunk

        return Scan(header.model_copy(update={"sent_views": sent[keep].tolist()}).as_header(), chunks)

    def warm_up(self) -> None:
        disc = np.sqrt(np.maximum(100 - (np.arange(32) - 15.5) ** 2, 0))
        context = Context(lambda text: None, lambda text: None, RecordStore())
        for beam in ({}, {"pixel_mm": 1, "source_axis_mm": 100, "source_detector_mm": 100}):
            header = CtHeader.of({"columns": 32, "angles": list(range(0, 180, 20)), **beam}, "").as_header()
            assembler = self.assembler(header, CtSettings.parse({"iterations": 2}), context)
            for unit in assembler.add(Chunk("sinograms", {"data": np.tile(disc, (9, 1))})):
                unit.reconstruct(lambda: False)
