"""What an MR image says of itself, from the MRD header and its central readout."""

from typing import Any

import numpy as np

from recon_server.core.image import Plane, Series
from recon_server.cs.arrays import Array
from recon_server.mrd.header import Encoding, MrdHeader
from recon_server.mrd.layout import COUNTERS

MR_IMAGE_STORAGE = "1.2.840.10008.5.1.4.1.1.4"

_FROM_HEADER = {
    "PatientName": "subjectInformation/patientName",
    "PatientID": "subjectInformation/patientID",
    "PatientBirthDate": "subjectInformation/patientBirthdate",
    "PatientWeight": "subjectInformation/patientWeight_kg",
    "PatientSize": "subjectInformation/patientHeight_m",
    "StudyDate": "studyInformation/studyDate",
    "StudyTime": "studyInformation/studyTime",
    "StudyID": "studyInformation/studyID",
    "AccessionNumber": "studyInformation/accessionNumber",
    "ReferringPhysicianName": "studyInformation/referringPhysicianName",
    "StudyDescription": "studyInformation/studyDescription",
    "StudyInstanceUID": "studyInformation/studyInstanceUID",
    "BodyPartExamined": "studyInformation/bodyPartExamined",
    "SeriesDate": "measurementInformation/seriesDate",
    "SeriesTime": "measurementInformation/seriesTime",
    "ProtocolName": "measurementInformation/protocolName",
    "SequenceName": "measurementInformation/sequenceName",
    "FrameOfReferenceUID": "measurementInformation/frameOfReferenceUID",
    "Manufacturer": "acquisitionSystemInformation/systemVendor",
    "ManufacturerModelName": "acquisitionSystemInformation/systemModel",
    "MagneticFieldStrength": "acquisitionSystemInformation/systemFieldStrength_T",
    "InstitutionName": "acquisitionSystemInformation/institutionName",
    "StationName": "acquisitionSystemInformation/stationName",
    "DeviceSerialNumber": "acquisitionSystemInformation/deviceSerialNumber",
}
_POSITIONS = ("HFS", "HFP", "HFDR", "HFDL", "FFS", "FFP", "FFDR", "FFDL")
_SEQUENCES = {"flash": "GR", "gre": "GR", "ssfp": "GR", "truefisp": "GR", "tse": "SE", "se": "SE"}


def series(header: MrdHeader, encoding_index: int, contrast: int, set_index: int) -> Series:
    encoding = header.encodings[encoding_index]
    name = header.text("measurementInformation/seriesDescription")
    words = [(name or header.text("measurementInformation/protocolName") or "MR")[:36]]
    if contrast or encoding.count("contrast") > 1:
        words.append(f"echo {contrast + 1}")
    if set_index or encoding.count("set") > 1:
        words.append(f"set {set_index + 1}")
    words.append("(research)")
    return Series(" ".join(words), "MR", MR_IMAGE_STORAGE, (encoding_index, contrast, set_index))


def dicom_attributes(header: MrdHeader, encoding: Encoding, contrast: int) -> dict[str, Any]:
    def of_contrast(name: str) -> float | None:
        values = header.numbers(f"sequenceParameters/{name}")
        return values[min(contrast, len(values) - 1)] if values else None

    sex = header.text("subjectInformation/patientGender").upper()[:1]
    position = header.text("measurementInformation/patientPosition").upper()
    series_number = header.number("measurementInformation/initialSeriesNumber")
    frequency_hz = header.number("experimentalConditions/H1resonanceFrequency_Hz")
    optional = {
        **{keyword: header.text(path) for keyword, path in _FROM_HEADER.items()},
        "PatientSex": sex if sex in "MFO" else None,
        "SeriesNumber": int(series_number) if series_number and 0 < series_number < 1e8 else None,
        "FlipAngle": of_contrast("flipAngle_deg"),
        "ImagingFrequency": frequency_hz and frequency_hz / 1e6,
    }
    sequence = [_SEQUENCES.get(header.text("sequenceParameters/sequence_type").lower(), "RM")]
    # Converters write a TI for every scan, so one that does not fit within TR is no inversion.
    inversion_ms = of_contrast("TI")
    if inversion_ms and inversion_ms < (of_contrast("TR") or np.inf):
        sequence.append("IR")
        optional["InversionTime"] = inversion_ms
    return {
        **{keyword: value for keyword, value in optional.items() if value},
        "ImageType": ["ORIGINAL", "PRIMARY", "OTHER"],
        "PatientPosition": position if position in _POSITIONS else None,
        "ScanningSequence": sequence,
        "SequenceVariant": "NONE",
        "ScanOptions": None,
        "MRAcquisitionType": "3D" if encoding.encoded.matrix[2] > 1 else "2D",
        "RepetitionTime": of_contrast("TR"),
        "EchoTime": of_contrast("TE"),
        "EchoNumbers": contrast + 1,
        "EchoTrainLength": None,
        "InPlanePhaseEncodingDirection": "COL",
    }


def plane(head: Array, encoding: Encoding) -> Plane:
    """Identity axes stand in for direction vectors that are zero, parallel or not finite."""
    position, row, column, normal = (
        np.nan_to_num(head[name].astype(float), posinf=0, neginf=0)
        for name in ("position", "read_dir", "phase_dir", "slice_dir")
    )
    if np.linalg.norm(np.cross(row, column)) < 1e-3:
        row, column = np.eye(3)[:2]
    row = row / np.linalg.norm(row)
    column = column - (column @ row) * row
    column = column / np.linalg.norm(column)
    normal = normal / np.linalg.norm(normal) if normal.any() else np.cross(row, column)
    dx, dy, dz = np.divide(encoding.recon.fov_mm, (*encoding.recon.matrix[:2], encoding.partitions)).tolist()
    return Plane((dy, dx), dz, *(tuple(vector.tolist()) for vector in (position, row, column, normal)))


def mrd_fields(head: Array) -> dict[str, Any]:
    copied = ("measurement_uid", "patient_table_position", "acquisition_time_stamp", "physiology_time_stamp")
    return {
        **{name: head[name].tolist() for name in (*copied, "user_int", "user_float")},
        **{name: int(head["idx"][name]) for name in COUNTERS if name != "average"},
    }
