"""The keys of a reconstruction protocol that every modality shares, and their validation."""

import re
from collections.abc import Mapping
from typing import Any, ClassVar, Literal, Self, get_args, get_origin

from pydantic import Field, ValidationError, field_validator

from recon_server.core.errors import ProtocolError
from recon_server.core.text import quoted, suggestion
from recon_server.cs import SOLVERS, OptionError, Options
from recon_server.cs.driver import check

_DATE, _TIME = r"\d{4}-?(0[1-9]|1[0-2])-?(0[1-9]|[12]\d|3[01])", r"([01]\d|2[0-3]):?[0-5]\d(:?[0-5]\d)?"
_UID = r"(?=.{1,64}$)[012](\.(0|[1-9]\d*))+"

# The DICOM attributes that a protocol may set, with the form that each must have.
DICOM_OVERRIDES: dict[str, tuple[str, str] | None] = {
    "AccessionNumber": None,
    "BodyPartExamined": None,
    "FrameOfReferenceUID": (_UID, "a UID"),
    "InstitutionName": None,
    "Laterality": ("[LR]", "L or R"),
    "Manufacturer": None,
    "ManufacturerModelName": None,
    "OperatorsName": None,
    "PatientBirthDate": (_DATE, "YYYYMMDD"),
    "PatientID": None,
    "PatientName": None,
    "PatientPosition": ("(HF|FF)(P|S|DR|DL)", "HFS, FFP or the like"),
    "PatientSex": ("[MFO]", "M, F or O"),
    "PatientWeight": (r"\d{1,4}(\.\d{1,6})?", "kilograms"),
    "ProtocolName": None,
    "ReferringPhysicianName": None,
    "SeriesDescription": None,
    "SeriesNumber": (r"\d{1,8}", "a whole number"),
    "StationName": None,
    "StudyDate": (_DATE, "YYYYMMDD"),
    "StudyDescription": None,
    "StudyID": None,
    "StudyInstanceUID": (_UID, "a UID"),
    "StudyTime": (_TIME, "HHMMSS"),
}
_NAMING_KEYS = ("modality", "solver", "transform", "wavelet", "shrinkage", "axes")


class Settings(Options):
    """A modality extends this with its own keys.

    `own_solvers` and `own_transforms` are names that it handles itself, beyond those of `cs`.
    `local_keys` name files: the reader opens them, and they never travel to a server.
    """

    own_solvers: ClassVar[tuple[str, ...]] = ()
    own_transforms: ClassVar[tuple[str, ...]] = ()
    local_keys: ClassVar[tuple[str, ...]] = ()

    modality: str | None = Field(None, description="needed only where the input does not show it")
    reconstruct: bool = Field(True, description="false takes the data in and returns no image")
    returns: Literal["mrd", "mrd-int16", "mrd-complex", "dicom"] = Field(
        "mrd", description="what an MRD client gets back: float32, 16-bit or complex images, or DICOM"
    )
    complex_values: bool = Field(
        False, description="keep the phase: complex .npy and MRD files, and `complex_pixels` in Python"
    )
    dicom: dict[str, str] = Field({}, description="DICOM attributes by keyword, over those of the header")

    @property
    def wants_complex(self) -> bool:
        return self.complex_values or self.returns == "mrd-complex"

    @field_validator("dicom", mode="before")
    @classmethod
    def _as_keywords(cls, given: Any) -> dict[str, str]:
        if not isinstance(given, Mapping):
            raise ValueError("must be a table, as in dicom.PatientID=...")
        keywords = {keyword.lower(): keyword for keyword in DICOM_OVERRIDES}
        values = {}
        for key, value in given.items():
            keyword = keywords.get(key.replace("_", "").lower())
            if keyword is None:
                raise ValueError(f"{quoted(key)} cannot be set{suggestion(key, DICOM_OVERRIDES)}")
            form = DICOM_OVERRIDES[keyword]
            if form and value != "" and not re.fullmatch(form[0], str(value), re.ASCII):
                raise ValueError(f"{keyword} must be {form[1]}")
            values[keyword] = str(value)
        return values

    @classmethod
    def parse(cls, values: Mapping[str, Any]) -> Self:
        try:
            settings = cls.model_validate(
                {key: cls._in_our_case(key, value) for key, value in values.items()}
            )
            check(settings, solvers=cls.own_solvers, transforms=cls.own_transforms)
        except ValidationError as error:
            if mended := _with_decimal_points(error, values):
                return cls.parse({**values, **mended})
            raise ProtocolError("; ".join(map(cls._explain, error.errors()[:5]))) from None
        except OptionError as error:
            raise ProtocolError(str(error)) from None
        return settings

    @classmethod
    def _in_our_case(cls, key: str, value: Any) -> Any:
        """A name from a fixed list may be typed in capitals. Free text and paths stay as they are."""
        if not isinstance(value, str) or key not in cls.model_fields:
            return value
        if key in _NAMING_KEYS:
            return value if value in SOLVERS else value.lower()  # a plug-in's name may have capitals
        choices = _choices(cls.model_fields[key].annotation)
        return next((choice for choice in choices if choice.lower() == value.lower()), value)

    @classmethod
    def _explain(cls, problem: Mapping[str, Any]) -> str:
        key = str(problem["loc"][0]) if problem["loc"] else ""
        if problem["type"] == "extra_forbidden":
            hint = " (did you mean 'weight'?)" if key.lower() in ("lambda", "lam", "λ") else ""
            hint = hint or suggestion(key, cls.model_fields) or " (`recon-server protocols` lists the keys)"
            return f"unknown protocol key {quoted(key)}{hint}"
        reason = str(problem["msg"]).removeprefix("Value error, ")
        if key in ("", "dicom"):  # the value may be patient data
            return f"{key}: {reason}" if key else reason
        return f"{key} = {quoted(problem['input'])}: {reason[0].lower()}{reason[1:]}"


def _choices(annotation: Any) -> list[str]:
    if get_origin(annotation) is Literal:
        return [choice for choice in get_args(annotation) if isinstance(choice, str)]
    return [choice for member in get_args(annotation) for choice in _choices(member)]


def _with_decimal_points(error: ValidationError, values: Mapping[str, Any]) -> dict[str, str]:
    """In a key of one number, `0,5` is a half. `1,000` could be a thousand, and stays refused."""
    keys = (str(problem["loc"][0]) for problem in error.errors() if problem["type"] == "float_parsing")
    form = r"(?![-+]?[1-9]\d{0,2},\d{3}$)[-+]?\d+,\d+([eE][-+]?\d+)?"
    return {key: text.replace(",", ".") for key in keys if re.fullmatch(form, text := str(values.get(key)))}
