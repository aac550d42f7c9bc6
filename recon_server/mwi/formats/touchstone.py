"""A folder of Touchstone files, one for each position, which only its name tells."""

import io
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from recon_server.core.errors import InputError
from recon_server.core.text import decode_text, quoted
from recon_server.cs.arrays import Array
from recon_server.mwi.formats import units
from recon_server.mwi.formats.stream import Points
from recon_server.mwi.settings import MwiSettings

_SUFFIX = re.compile(r"\.s[1-9]p", re.IGNORECASE)
_UNIT = r"(?:[ _]?(um|mm|cm|mil|in|m)(?![a-z]))?"
_DIGITS = r"\d+(?:[.p]\d+)?"
# A hyphen straight after a digit or a word separates; elsewhere it is a sign.
_BARE = re.compile(rf"((?:(?<![a-z\d])-)?{_DIGITS}){_UNIT}")
_NAMING = "name them by position, as 0.0_10.0.s1p or x0_y10.s1p"


def is_touchstone(path: Path) -> bool:
    return bool(_SUFFIX.fullmatch(path.suffix)) and not path.name.startswith(".")


def touchstone_files(folder: Path) -> list[Path]:
    return sorted(filter(is_touchstone, folder.iterdir()))


def positions(files: Sequence[Path], settings: MwiSettings) -> tuple[Array, Array]:
    stems = [file.stem.lower() for file in files]
    if all("_" in stem for stem in stems):
        stems = [re.sub(r"(?<=\d),(?=\d)", ".", stem) for stem in stems]
    labelled = [
        [re.search(rf"(?<![a-z]){name}(?:pos)?[ _=]?([-+]?{_DIGITS}){_UNIT}", stem) for stem in stems]
        for name in "xy"
    ]
    fields = [[(match[1], match[2]) for match in matches if match] for matches in labelled]
    if any(len(field) < len(files) for field in fields) or settings.points_per_line:
        found = [_BARE.findall(stem) for stem in stems]
        odd = min(
            range(len(files)),
            key=lambda index: [len(found[index]) == len(one) for one in found[:9]].count(True),
        )
        if len({len(numbers) for numbers in found}) > 1:
            raise InputError(f"{quoted(files[odd].name)} is not named like the other files; {_NAMING}")
        fields = [list(field) for field in zip(*found, strict=True)]
        if len(fields) != 2 or settings.points_per_line:
            fields = [field for field in fields if len(set(field)) > 1]
        if len(fields) == 1:
            return _from_running_numbers(np.array([_value(text) for text, _ in fields[0]]), settings)
        if len(fields) != 2:
            raise InputError(f"{len(fields)} numbers vary among the Touchstone files' names; {_NAMING}")
    x_mm, y_mm = (
        np.array(
            [
                units.in_mm(np.array(_value(text)), unit or settings.position_unit or "mm", axis, settings)
                for text, unit in field
            ]
        )
        for axis, field in enumerate(fields)
    )
    return x_mm, y_mm


def _value(text: str) -> float:
    return float(text.replace("p", "."))


def _from_running_numbers(numbers: Array, settings: MwiSettings) -> tuple[Array, Array]:
    if not (settings.points_per_line and settings.steps_xy):
        raise InputError(
            "the Touchstone files have running numbers; set points_per_line and step_mm, "
            "and serpentine=true if every second line ran backwards"
        )
    if numbers.min() > 1 and np.ptp(numbers) >= len(numbers):
        raise InputError("the running numbers have gaps and start above 1, so the first point is unknown")
    row, column = np.divmod(numbers - numbers.min(), settings.points_per_line)
    if settings.serpentine:
        column = np.where(row % 2, settings.points_per_line - 1 - column, column)
    return column * settings.steps_xy[0], row * settings.steps_xy[1]


def sweeps(files: Sequence[Path], x_mm: Array, y_mm: Array, settings: MwiSettings) -> Iterator[Points]:
    """A damaged file is reported after the others have been read."""
    faults = []
    for index, file in enumerate(files):
        try:
            frequencies, sweep = read_sweep(file, settings)
            yield Points.checked(x_mm[index : index + 1], y_mm[index : index + 1], frequencies, sweep[None])
        except InputError as error:
            faults.append(f"{quoted(file.name)}: {error}")
    if faults:
        raise InputError(faults[0] + f" (and {len(faults) - 1} more files)" * (len(faults) > 1))


def read_sweep(file: Path, settings: MwiSettings) -> tuple[Array, Array]:
    """Frequencies in GHz, and the chosen S-parameter at each."""
    from skrf.io.touchstone import Touchstone  # not skrf.Network, which would try to unpickle the file

    try:
        text = decode_text(file.read_bytes(), "the file", fallback="cp1252")
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    lines = (line.partition("!")[0].strip() for line in re.split(r"\r\n|\r|\n", text))
    text = "".join(f"{line}\n" for line in lines if line)
    if "." not in text:  # an analyser in a locale with decimal commas
        text = text.replace(",", ".")
    source = io.StringIO(text)
    source.name = f"sweep{file.suffix.lower()}"
    try:
        with warnings.catch_warnings(action="ignore"):
            hertz, matrices = Touchstone(source).get_sparameter_arrays()
    except Exception:  # the parser has no error of its own
        raise InputError("not a valid Touchstone file, or cut short") from None
    if not len(hertz):
        raise InputError("the file holds no sweep")
    out, into = (int(port) - 1 for port in (settings.s_parameter or "s11")[1:])
    if max(out, into) >= matrices.shape[1]:
        raise InputError(f"a {matrices.shape[1]}-port file has no {settings.s_parameter}")
    return hertz * 1e-9, matrices[:, out, into]
