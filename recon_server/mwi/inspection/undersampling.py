"""A sparser copy of a raster, for `compare`."""

from collections.abc import Iterator

import numpy as np

from recon_server.core.scan import Chunk, Scan
from recon_server.mwi.formats import stream
from recon_server.mwi.formats.stream import Points
from recon_server.mwi.inspection.facts import survey


def undersampled(scan: Scan, factor: float, seed: int) -> Scan:
    """Points drawn evenly at random, the same at every frequency."""
    _, grid = survey(scan)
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
