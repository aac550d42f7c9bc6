"""Fits a header's or a user's value to its attribute, so that no text can make an object invalid."""

import math
import re
from datetime import date
from typing import Any

from pydicom.datadict import dictionary_VR
from pydicom.dataset import Dataset
from pydicom.valuerep import format_number_as_ds

_MOST_BYTES = {"SH": 16, "LO": 64, "PN": 64, "ST": 1024, "LT": 10240}
_FORMS = {
    "TM": r"([01]\d|2[0-3])([0-5]\d([0-5]\d(\.\d{1,6})?)?)?",
    "UI": r"(?=.{1,64}$)[012](\.(0|[1-9]\d*))+",
}


def put(dataset: Dataset, keyword: str, value: Any) -> None:
    """Set an attribute. None, or a value that cannot be made to fit, leaves it present but empty."""
    representation = dictionary_VR(keyword)
    if representation == "SQ":
        items = [Dataset() for _ in value or ()]
        for item, attributes in zip(items, value or (), strict=True):
            for inner, inner_value in attributes.items():
                put(item, inner, inner_value)
        setattr(dataset, keyword, items)
    elif isinstance(value, list | tuple):
        setattr(dataset, keyword, [fitted(representation, item) for item in value])
    else:
        setattr(dataset, keyword, fitted(representation, value))


def fitted(representation: str, value: Any) -> Any:
    if value is None or value == "":
        return None
    if representation in ("DS", "IS"):
        return _number(representation, value)
    if representation in _MOST_BYTES:
        return _text(representation, str(value))
    if representation == "CS":
        return re.sub(r"[^A-Z0-9_ ]", "_", str(value).upper())[:16]
    if representation == "DA":
        try:
            return date.fromisoformat(str(value)[:10]).isoformat().replace("-", "")
        except ValueError:
            return None
    if representation == "TM":
        value = re.sub(r"(?<=\.\d{6})\d+|:|[Z+-].*", "", str(value))
    if representation in _FORMS and not re.fullmatch(_FORMS[representation], str(value), re.ASCII):
        return None
    return value


def _number(representation: str, value: Any) -> str | None:
    try:
        number = float(value)
    except ValueError:
        return None
    if not math.isfinite(number):
        return None
    if representation == "IS":
        return str(int(number)) if abs(number) < 2**31 else None
    return format_number_as_ds(float(f"{number:.9g}") + 0.0)


def _text(representation: str, text: str) -> str:
    text = re.sub("[\x00-\x1f\x7f-\x9f\ud800-\udfff]", " ", text)
    if representation not in ("ST", "LT"):
        text = text.replace("\\", "/")  # a backslash would start a second value
    if representation == "PN":
        text = "=".join("^".join(group.split("^")[:5]) for group in text.split("=")[:3])
    return text.encode()[: _MOST_BYTES[representation]].decode(errors="ignore").strip()
