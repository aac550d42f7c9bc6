"""What a CSV file's column names mean."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from recon_server.core.errors import InputError
from recon_server.core.text import quoted
from recon_server.mwi.formats.units import GIGAHERTZ, MILLIMETRES, RADIANS

_ROLES = {
    word: role
    for role, words in {
        "x": "x xpos posx xposition",
        "y": "y ypos posy yposition",
        "frequency": "f freq frequency frequenz",
        "real": "real re i inphase",
        "imag": "imag im imaginary q quadrature",
        "magnitude": "magnitude mag amplitude amp ampl abs linmag",
        "decibels": "logmag",
        "phase": "phase angle ang arg phi pha",
    }.items()
    for word in words.split()
}
_UNITS = {
    **{unit: unit for unit in (*MILLIMETRES, *GIGAHERTZ, *RADIANS, "db")},
    **{"μm": "um", "micron": "um", "microns": "um", "mils": "mil", "inch": "in", "inches": "in"},
    **{"°": "deg", "degree": "deg", "degrees": "deg", "radian": "rad", "radians": "rad", "dbm": "db"},
    **{
        f"{prefix}{metre}": unit
        for prefix, unit in (("micro", "um"), ("milli", "mm"), ("centi", "cm"), ("", "m"))
        for metre in ("meter", "meters", "metre", "metres")
    },
}
_FITTING_UNITS = {"x": MILLIMETRES, "y": MILLIMETRES, "frequency": GIGAHERTZ, "phase": RADIANS}
_ROLE_OF_UNIT = {**dict.fromkeys(GIGAHERTZ, "frequency"), **dict.fromkeys(RADIANS, "phase"), "db": "decibels"}


@dataclass(frozen=True)
class Column:
    index: int
    name: str
    role: str | None
    unit: str | None
    s_parameter: str | None


def column(index: int, name: str) -> Column:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])(?!Hz|B\b|B_|Bm)", " ", unicodedata.normalize("NFKC", name[:200]))
    text = re.sub(r"in[ _-]phase", "inphase", spaced.lower())
    text = re.sub(r"(°|deg)[ _]?[cf]\b", "", text)  # a temperature is no phase
    words = re.findall(r"s[1-9][1-9]|°|[^\W\d_]+", text)
    role = next((_ROLES[word] for word in words if word in _ROLES), None)
    units = [_UNITS[word] for word in words if word in _UNITS]
    if role is None and units:
        role = _ROLE_OF_UNIT.get(units[-1])
    if role == "magnitude" and ("db" in units or "log" in words):
        role = "decibels"
    # The last, since "x in mm" is not in inches.
    unit = next((unit for unit in reversed(units) if unit in _FITTING_UNITS.get(role or "", ())), None)
    parameter = next((word for word in words if re.fullmatch(r"s\d\d", word)), None)
    return Column(index, name, role, unit, parameter)


def roles_named(cells: Sequence[str]) -> int:
    """How many kinds of column a row names; 0 unless they include x, y and a part of the sample."""
    roles = {column(0, cell).role for cell in cells[:500]} - {None}
    return len(roles) if roles >= {"x", "y"} and roles - {"x", "y", "frequency"} else 0


def choose_columns(names: Sequence[str], s_parameter: str | None) -> dict[str, Column]:
    """The columns to read, by role: x, y, frequency if present, and those that make up the sample."""
    columns = [column(index, name) for index, name in enumerate(names)]
    present = sorted({found.s_parameter for found in columns if found.s_parameter})
    wanted = s_parameter or (present[0] if len(present) == 1 else "s11")
    if present and wanted not in present:
        raise InputError(f"the columns hold {', '.join(present)}; set s_parameter to one of them")
    usable = [found for found in columns if found.s_parameter in (None, wanted)]
    roles = {found.role for found in usable}
    pairs = ({"real", "imag"}, {"magnitude", "phase"}, {"decibels", "phase"})
    parts = next((pair for pair in pairs if pair <= roles), None)
    if parts is None:
        parts = {role for role in ("magnitude", "decibels") if role in roles}
        is_detector = len(parts) == 1 and roles <= {"x", "y", "frequency", *parts}
        if not is_detector:
            raise InputError(
                f"the columns {quoted(', '.join(names), 120)} do not make up a complex sample; "
                "name two of them real and imag, or magnitude (or db) and phase_deg"
            )
    chosen = {}
    for role in ("x", "y", "frequency", *sorted(parts)):
        rivals = [found for found in usable if found.role == role]
        rivals = [found for found in rivals if found.unit] or rivals
        rivals = [found for found in rivals if len(found.name.strip()) > 1] or rivals  # i may be an index
        if len(rivals) > 1:
            raise InputError(
                f"{quoted(rivals[0].name)} and {quoted(rivals[1].name)} could both be {role}; rename one"
            )
        if rivals:
            chosen[role] = rivals[0]
    if not {"x", "y"} <= set(chosen):
        raise InputError("the columns x_mm and y_mm are needed")
    return chosen
