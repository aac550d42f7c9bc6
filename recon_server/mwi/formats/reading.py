"""A file or folder as a scan, with the background and the calibration that the protocol names."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from recon_server.core.array_files import container_of
from recon_server.core.errors import InputError
from recon_server.core.scan import Chunk, Scan
from recon_server.core.text import is_text
from recon_server.mwi.assembly.grid import Grid, infer_grid
from recon_server.mwi.formats import stream, touchstone
from recon_server.mwi.formats.array_file import read_array
from recon_server.mwi.formats.calibration_file import parse_calibration
from recon_server.mwi.formats.csv_file import parse_csv
from recon_server.mwi.formats.stream import Points
from recon_server.mwi.settings import MwiSettings


@dataclass(frozen=True)
class _Source:
    blocks: Callable[[], Iterator[Points]]
    grid: Callable[[], Grid]
    count: int


def read_scan(path: Path, settings: MwiSettings) -> Scan:
    references: list[Chunk] = []
    if settings.phase_calibration:
        with _reading("phase_calibration"):
            references.append(
                parse_calibration(Path(settings.phase_calibration).read_bytes(), settings).chunk()
            )
    if settings.background_file:
        with _reading("background_file"):
            for block in _background(Path(settings.background_file), settings):
                references += block.chunks(stream.BACKGROUND)
    source = _open(path, settings)

    def chunks() -> Iterator[Chunk]:
        yield from references
        for block in source.blocks():
            yield from block.chunks()

    return Scan(stream.header_of(source.grid()), chunks, source.count)


@contextmanager
def _reading(key: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{key} cannot be read: {error.strerror}") from None
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def _open(path: Path, settings: MwiSettings) -> _Source:
    if path.is_dir():
        files = touchstone.touchstone_files(path)
        if not files:
            raise InputError("the folder holds no Touchstone files (.s1p, .s2p ...)")
        x_mm, y_mm = touchstone.positions(files, settings)
        return _Source(
            lambda: touchstone.sweeps(files, x_mm, y_mm, settings),
            lambda: infer_grid(x_mm, y_mm, settings.steps_xy),
            len(files),
        )
    if touchstone.is_touchstone(path):
        raise InputError("a Touchstone file holds one position; give the folder of them")
    if container_of(path):
        points, grid = read_array(path, settings)
        return _Source(lambda: iter([points]), lambda: grid, len(points))
    content = path.read_bytes()
    if not is_text(content):
        raise InputError("not a CSV table, nor a .npy, .npz, .mat or HDF5 file of a raster")
    table = parse_csv(content, settings)

    def blocks() -> Iterator[Points]:
        yield from table.blocks
        if table.fault:
            raise InputError(table.fault)

    return _Source(
        blocks,
        lambda: infer_grid(*stream.positions_of(table.blocks), settings.steps_xy),
        sum(map(len, table.blocks)),
    )


def _background(path: Path, settings: MwiSettings) -> list[Points]:
    if not touchstone.is_touchstone(path):
        return list(_open(path, settings).blocks())
    frequencies, sweep = touchstone.read_sweep(path, settings)
    return [Points.checked(np.zeros(1), np.zeros(1), frequencies, sweep[None])]
