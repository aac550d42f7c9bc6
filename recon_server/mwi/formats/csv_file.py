"""Rasters in CSV, as instruments and spreadsheets save it: a row for each position and frequency."""

import csv
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from recon_server.core.errors import InputError
from recon_server.core.text import decode_text, quoted
from recon_server.cs.arrays import Array
from recon_server.mwi.formats import units
from recon_server.mwi.formats.csv_columns import Column, choose_columns, roles_named
from recon_server.mwi.formats.stream import UNKNOWN_GHZ, Points
from recon_server.mwi.settings import MwiSettings

_MOST_PREAMBLE_LINES = 1000
_DELIMITERS = ",;\t| "
_COMMENT_MARKS = "#!%"
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?]|#+[,;\t])")
_NOT_MEASURED = {"", "na", "n/a", "#n/a", "null", "none", "-"}
_PADDING = str.maketrans({"−": "-", **dict.fromkeys(" '’\xa0\u202f\u2009\u200b\ufeff")})


@dataclass(frozen=True)
class Table:
    """`fault` is what stopped the reading early; the points before it are sound."""

    blocks: list[Points]
    fault: str | None = None


def has_header(start: bytes) -> bool:
    return _find_header(_lines(start)) is not None


def parse_csv(raw: bytes, settings: MwiSettings | None = None) -> Table:
    """Raises only `InputError`."""
    settings, lines = settings or MwiSettings.parse({}), _lines(raw)
    found = _find_header(lines)
    if found is None:
        raise InputError("no row names the columns; start the table with x_mm,y_mm,frequency_ghz,real,imag")
    start, delimiter, header = found
    rows = _rows(lines, start + 1, delimiter, header)
    first = next(rows, None)
    names = header
    if first and not any(re.match(r"\W*\d", cell) for cell in first[1]):  # a row of units
        names = [
            f"{name} {unit}" for name, unit in zip(header, [*first[1], *[""] * len(header)], strict=False)
        ]
        first = None
    columns = choose_columns(names, settings.s_parameter)
    values, fault = _numbers([*([first] if first else []), *rows], columns, len(header))
    if not len(values["x"]):
        raise InputError(fault or "the table has no rows below its header")
    for role, numbers in values.items():
        if np.isnan(numbers).all():
            raise InputError(fault or f"the column {quoted(columns[role].name.strip())} holds no number")
    with np.errstate(over="ignore", invalid="ignore"):
        x_mm, y_mm = (
            _positions(values[name], columns[name], axis, settings) for axis, name in enumerate("xy")
        )
        frequencies = np.full(len(x_mm), UNKNOWN_GHZ)
        if "frequency" in columns:
            frequencies = units.in_ghz(values["frequency"], columns["frequency"].unit, settings)
        samples = _samples(values, columns, settings)
    return Table(_blocks(Points.checked(x_mm, y_mm, frequencies, samples)), fault)


def _lines(raw: bytes) -> list[str]:
    # Only digits and ASCII names matter, so a wrong code page can do no harm.
    return re.split(r"\r\n|\r|\n", decode_text(raw, "the CSV file", fallback="cp1252"))


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return re.findall(r"\S+(?:\s+[(\[][^\s)\]]{1,12}[)\]])?", line)
    if '"' not in line:
        return line.split(delimiter)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]


def _find_header(lines: Sequence[str]) -> tuple[int, str, list[str]] | None:
    """The row that names the most columns, since a preamble may mention some of them."""
    found, most = None, 0
    for number, line in enumerate(lines[:_MOST_PREAMBLE_LINES]):
        for delimiter in _DELIMITERS if re.search("[xX]", line) else "":
            cells = _cells(line[:20_000].lstrip(_COMMENT_MARKS), delimiter)
            if count := roles_named(cells):
                if count >= most and not (found and found[2] == cells):
                    found, most = (number, delimiter, cells), count
                break
    return found


def _rows(
    lines: Sequence[str], start: int, delimiter: str, header: list[str]
) -> Iterator[tuple[int, list[str]]]:
    """Line numbers and cells, without blank rows, comments, end marks and repeats of the header."""
    for number, line in enumerate(lines[start:], start + 1):
        bare = line.strip(' \t,;|"\xa0\ufeff')
        is_comment = bare[:1] in _COMMENT_MARKS and not _SPREADSHEET_ERROR.match(bare)
        if bare and not is_comment and bare.upper() != "END":
            cells = _cells(line.lstrip("\ufeff"), delimiter)
            if cells != header:
                yield number, cells


def _numbers(
    rows: list[tuple[int, list[str]]], columns: dict[str, Column], width: int
) -> tuple[dict[str, Array], str | None]:
    """Each column's values down to the first bad row, and what is wrong with that."""
    fault, needed = None, max(found.index for found in columns.values()) + 1
    for count, (number, cells) in enumerate(rows):
        if len(cells) < needed or (len(cells) > width and "".join(cells[width:]).strip()):
            hint = (
                "is the file cut short?"
                if len(cells) < needed
                else "decimal commas need semicolons between cells"
            )
            rows, fault = rows[:count], f"line {number} has {len(cells)} cells for {width} columns; {hint}"
            break
    texts = {role: [cells[found.index] for _, cells in rows] for role, found in columns.items()}
    decimal = _decimal_mark(texts, rows)
    values, count = {}, len(rows)
    for role, cells in texts.items():
        try:
            parsed = np.array(cells if decimal == "." else [_plain(cell, decimal) for cell in cells], float)
            is_bad = np.zeros(len(cells), bool)
        except ValueError:
            numbers = [_number(cell, decimal) for cell in cells]
            parsed, is_bad = np.array(numbers, float), np.array([value is None for value in numbers])
        if role in ("x", "y", "frequency"):
            is_bad |= ~np.isfinite(parsed)
        if is_bad[:count].any():
            count = int(is_bad.argmax())
            fault = f"line {rows[count][0]}: {quoted(cells[count], 20)} is not a number, in the {role} column"
        values[role] = parsed
    return {role: parsed[:count] for role, parsed in values.items()}, fault


def _decimal_mark(texts: dict[str, list[str]], rows: list[tuple[int, list[str]]]) -> str:
    """A comma or a point, from the cells in which it cannot be separating thousands."""
    joined = "\n".join("\n".join(cells) for cells in texts.values())
    if "," not in joined:
        return "."
    if "." not in joined:
        return ","
    grouped = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*")
    witnesses: dict[str, str] = {}
    for cells in texts.values():
        for (number, _), cell in zip(rows, cells, strict=True):
            marks = re.findall("[.,]", cell)
            if marks and not grouped.fullmatch(cell.strip()):
                witnesses.setdefault(marks[-1], f"{quoted(cell, 20)} in line {number}")
    if len(witnesses) != 1:
        examples = f" ({' and '.join(witnesses.values())})" if witnesses else ""
        raise InputError(f"the decimal mark could be a comma or a point{examples}; use one throughout")
    return next(iter(witnesses))


def _plain(cell: str, decimal: str) -> str:
    return cell.replace(",", "") if decimal == "." else cell.replace(".", "").replace(",", ".")


def _number(cell: str, decimal: str) -> float | None:
    text = _plain(cell.strip().translate(_PADDING), decimal)
    try:
        return math.nan if text.lower() in _NOT_MEASURED else float(text)
    except ValueError:
        return None


def _positions(values: Array, source: Column, axis: int, settings: MwiSettings) -> Array:
    unit = source.unit or settings.position_unit
    if unit is None:
        raise InputError(
            f"the column {quoted(source.name.strip())} has no unit; "
            f"name it {source.role}_mm, or set position_unit"
        )
    return units.in_mm(values, unit, axis, settings)


def _samples(values: dict[str, Array], columns: dict[str, Column], settings: MwiSettings) -> Array:
    if "real" in values:
        return units.cartesian(values["real"], values["imag"])
    magnitudes = units.from_decibels(values["decibels"]) if "decibels" in values else values["magnitude"]
    if (magnitudes < 0).any():
        raise InputError(
            f"{quoted(columns['magnitude'].name)} is negative; if it is in dB, name it magnitude_db"
        )
    if "phase" not in values:
        return magnitudes.astype(complex)
    return units.polar(magnitudes, units.in_radians(values["phase"], columns["phase"].unit, settings))


def _blocks(rows: Points) -> list[Points]:
    """Whole sweeps where the rows form them, else a block for each frequency. `rows` has one sample each."""
    frequencies = np.unique(rows.frequency_ghz)
    if len(rows) % len(frequencies) == 0:
        x, y, swept, data = (values.reshape(-1, len(frequencies)) for values in vars(rows).values())
        if (swept == swept[0]).all() and (x == x[:, :1]).all() and (y == y[:, :1]).all():
            return [Points(x[:, 0], y[:, 0], swept[0], data)]
    order = np.argsort(rows.frequency_ghz, kind="stable")
    groups = np.split(order, np.searchsorted(rows.frequency_ghz[order], frequencies[1:]))
    return [
        Points(rows.x_mm[group], rows.y_mm[group], rows.frequency_ghz[group[:1]], rows.data[group, None])
        for group in groups
    ]
