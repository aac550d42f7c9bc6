"""A phase calibration as text: frequencies and phases in two columns or two rows, below any headings."""

import re

import numpy as np

from recon_server.core.errors import InputError
from recon_server.core.text import decode_text, quoted
from recon_server.mwi.formats import units
from recon_server.mwi.formats.stream import Calibration
from recon_server.mwi.settings import MwiSettings

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d{1,2})?", re.ASCII)


def parse_calibration(raw: bytes, settings: MwiSettings) -> Calibration:
    text = decode_text(raw, "the file", fallback="cp1252").lower().replace("−", "-")
    rows: list[list[float]] = []
    headings = [""]
    for number, line in enumerate(text.splitlines(), 1):
        cells = _cells(line.partition("#")[0] if rows else line)
        words = [cell for cell in cells if not _NUMBER.fullmatch(cell)]
        if words and rows:
            raise InputError(f"line {number}: {quoted(words[0], 20)} is not a number")
        if words:
            headings.append(line)
        elif cells:
            rows.append([float(cell.replace(",", ".")) for cell in cells])
    if len({len(row) for row in rows}) != 1 or 2 not in (len(rows), len(rows[0])):
        raise InputError("it must hold frequencies and phases, as two columns or two rows")
    frequencies, phases = np.array(rows).T if len(rows[0]) == 2 else np.array(rows)
    if re.match(r"\W*(ph|ang).*(freq|hz)", headings[-1]):
        frequencies, phases = phases, frequencies
    if frequencies.min() <= 0:
        raise InputError("the frequencies must come first, and be above 0")
    unit = re.search(r"(?<![a-z])[kmg]?hz", headings[-1])
    # The protocol's phase_unit describes the scan, not this file.
    radians = np.radians(phases) if re.search("deg|°", headings[-1]) else phases
    return Calibration(units.in_ghz(frequencies, unit[0] if unit else None, settings), radians)


def _cells(line: str) -> list[str]:
    cells = re.findall(r"[^\s;\"]+", line)
    has_decimal_commas = "." not in line and len(cells) > 1 and not any(cell.endswith(",") for cell in cells)
    return cells if has_decimal_commas else re.findall(r"[^\s;,\"]+", line)
