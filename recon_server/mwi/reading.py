"""A file or folder as a scan, with the background and the calibration that the protocol names."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from recon_server.core.errors import InputError
from recon_server.core.scan import Chunk, Scan
from recon_server.core.text import decode_text
from recon_server.mwi import stream, touchstone, units
from recon_server.mwi.array_file import is_array_file, read_array
from recon_server.mwi.csv_file import parse_csv
from recon_server.mwi.grid import Grid, infer_grid
from recon_server.mwi.settings import MwiSettings
from recon_server.mwi.stream import Calibration, Points


@dataclass(frozen=True)
class _Source:
    blocks: Callable[[], Iterator[Points]]
    grid: Callable[[], Grid]
    count: int


def read_scan(path: Path, settings: MwiSettings) -> Scan:
    references: list[Chunk] = []
    if settings.phase_calibration:
        with _reading("phase_calibration"):
            references.append(_calibration(Path(settings.phase_calibration), settings).chunk())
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
    except (InputError, ValueError) as error:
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
    with path.open("rb") as file:
        start = file.read(16)
    if is_array_file(path, start):
        points, grid = read_array(path, start, settings)
        return _Source(lambda: iter([points]), lambda: grid, len(points))
    table = parse_csv(path.read_bytes(), settings)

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


def _calibration(path: Path, settings: MwiSettings) -> Calibration:
    """Frequencies and phases, as two columns or two rows, below any lines of words."""
    rows, words = [], ""
    for line in decode_text(path.read_bytes(), "the file", fallback="cp1252").splitlines():
        if not re.match(r"[\s\"]*[-+]?\.?\d", line):
            words += f" {line.lower()}"
            continue
        cells = re.findall(r"[^\s;\"]+", line)
        if "." in line or len(cells) == 1 or any(cell.endswith(",") for cell in cells):
            cells = re.findall(r"[^\s;,\"]+", line)
        rows.append([float(cell.replace(",", ".")) for cell in cells])
    if len({len(row) for row in rows}) != 1 or 2 not in (len(rows), len(rows[0])):
        raise InputError("it must hold frequencies and phases, as two columns or two rows")
    frequencies, phases = np.array(rows).T if len(rows[0]) == 2 else np.array(rows)
    unit = re.search(r"(?<![a-z])[kmg]?hz", words)
    # The protocol's phase_unit describes the scan, not this file.
    radians = np.radians(phases) if re.search("deg|°", words) else phases
    return Calibration(units.in_ghz(frequencies, unit[0] if unit else None, settings), radians)
