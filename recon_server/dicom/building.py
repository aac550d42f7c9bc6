"""Turns one scan's images into DICOM objects."""

import hashlib
import io
import itertools
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Any

import numpy as np
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import UID, ExplicitVRLittleEndian

from recon_server.core.image import DISCLAIMER, Image, Series
from recon_server.core.records import RecordStore
from recon_server.core.version import VERSION
from recon_server.dicom.intensity import Levels, SeriesScale
from recon_server.dicom.values import fitted, put

IMPLEMENTATION_UID = "2.25.196316418305847920475128836601745092337"
_FIRST_PREVIEW_SERIES = 9001

# Attributes that every object has, empty if unknown.
_REQUIRED = dict.fromkeys(
    (
        *("PatientName", "PatientID", "PatientBirthDate", "PatientSex"),
        *("ReferringPhysicianName", "StudyID", "AccessionNumber", "Manufacturer", "Laterality"),
    )
)


@dataclass(frozen=True)
class Instance:
    """An image with its place in the scan. `name` is a relative path that holds no client text."""

    image: Image
    series_number: int
    name: str
    levels: Levels
    attributes: Mapping[str, Any]

    @cached_property
    def dicom(self) -> bytes:
        dataset = Dataset()
        for keyword, value in self.attributes.items():
            put(dataset, keyword, value)
        stored = self.levels.stored
        dataset.add_new("PixelData", "OW", stored.astype(stored.dtype.newbyteorder("<")).tobytes())
        if not self.image.series.rescale_type:
            dataset.RealWorldValueMappingSequence = [_value_mapping(self.levels)]
        dataset.file_meta = FileMetaDataset()
        dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
        dataset.file_meta.ImplementationClassUID = UID(IMPLEMENTATION_UID)
        dataset.file_meta.ImplementationVersionName = f"RECON_{VERSION}"
        buffer = io.BytesIO()
        dataset.save_as(buffer, enforce_file_format=True)
        return buffer.getvalue()


class ScanBuilder:
    """Numbers series in the order that they first appear, with previews apart, since those depend on timing.

    UIDs follow from `scan_id`, so reconstructing the same scan again gives the same ones.
    """

    def __init__(
        self,
        scan_id: str,
        started: datetime,
        overrides: Mapping[str, str],
        records: RecordStore | None = None,
    ) -> None:
        self._records = records or RecordStore()
        self._scan_id, self._started, self._overrides = scan_id, started, overrides
        self._series: dict[Series, tuple[int, SeriesScale]] = {}
        self._numbers = {False: itertools.count(1), True: itertools.count(_FIRST_PREVIEW_SERIES)}
        self._versions: dict[tuple[int, int], int] = {}

    def take(self, images: Sequence[Image]) -> list[Instance]:
        """The objects that can go out, now that a work unit has given these images."""
        return [self.add(image) for image in images]

    def flush(self) -> list[Instance]:
        """The objects that were held back, at the end of the scan."""
        return []

    def add(self, image: Image) -> Instance:
        if image.series not in self._series:
            self._series[image.series] = (next(self._numbers[image.preview]), SeriesScale(image.series))
        number, scale = self._series[image.series]
        levels = scale.levels(image.pixels)
        # An instance that is sent again, with more data, is a new object.
        place = (number, image.instance)
        self._versions[place] = self._versions.get(place, 0) + 1
        attributes = self._identity(image, number) | _pixels(image, levels) | _geometry(image)
        attributes["SOPInstanceUID"] = self._uid(*place, self._versions[place], image.incomplete)
        name = f"{self._scan_id}_series{number:03d}/{image.instance:05d}.dcm"
        return Instance(image, number, name, levels, attributes)

    def _uid(self, *parts: object) -> str:
        digest = hashlib.sha256(repr((self._scan_id, parts)).encode()).digest()
        return f"2.25.{uuid.UUID(bytes=digest[:16], version=4).int}"

    def _identity(self, image: Image, number: int) -> dict[str, Any]:
        day, time = self._started.strftime("%Y%m%d"), self._started.strftime("%H%M%S")
        attributes: dict[str, Any] = {
            **_REQUIRED,
            "SpecificCharacterSet": "ISO_IR 192",
            "SOPClassUID": image.series.sop_class_uid,
            "Modality": image.series.dicom_modality,
            "ImageType": ["DERIVED", "SECONDARY", "OTHER"],
            **dict.fromkeys(("StudyDate", "SeriesDate", "ContentDate"), day),
            **dict.fromkeys(("StudyTime", "SeriesTime", "ContentTime"), time),
            "SeriesDescription": image.series.description,
            "SeriesInstanceUID": self._uid("series", number),
            "InstanceNumber": image.instance,
            "SoftwareVersions": f"recon-server {VERSION}",
            "DerivationDescription": image.method_text,
            "ImageComments": " ".join(
                [DISCLAIMER, *image.marks, *(f"Assumed: {a}." for a in image.assumptions)]
            ),
            **image.attributes,
            **self._overrides,
        }
        attributes["ImageType"] = [*attributes["ImageType"], *image.marks]
        attributes["SeriesNumber"] = int(attributes.get("SeriesNumber") or 1) + number - 1
        for keyword in ("StudyInstanceUID", "FrameOfReferenceUID")[: 1 + image.series.in_patient_space]:
            attributes[keyword] = fitted("UI", attributes.get(keyword)) or self._uid(keyword)
        if attributes.get("BodyPartExamined") and not attributes["Laterality"]:
            # Laterality is forbidden for an unpaired part; the image-level attribute suits any part.
            del attributes["Laterality"]
            attributes["ImageLaterality"] = None
        return attributes


def _pixels(image: Image, levels: Levels) -> dict[str, Any]:
    rescale_type = image.series.rescale_type
    unit = levels.step if rescale_type else 1.0
    attributes = {
        "SamplesPerPixel": 1,
        "PhotometricInterpretation": "MONOCHROME2",
        "Rows": image.pixels.shape[0],
        "Columns": image.pixels.shape[1],
        "BitsAllocated": 16,
        "BitsStored": 16,
        "HighBit": 15,
        "PixelRepresentation": int(image.series.signed),
        "WindowCenter": levels.window[0] * unit,
        "WindowWidth": levels.window[1] * unit,
    }
    if levels.window[1] * unit < 1:
        attributes["VOILUTFunction"] = "LINEAR_EXACT"  # the default function needs a width of 1 or more
    if rescale_type or levels.slope != 1:
        rescale = {"RescaleSlope": levels.slope * unit, "RescaleType": rescale_type or "US"}
        attributes |= {"RescaleIntercept": 0, **rescale}
    return attributes


def _geometry(image: Image) -> dict[str, Any]:
    plane, (rows, columns) = image.plane, image.pixels.shape
    if not image.series.in_patient_space:
        return {"PixelSpacing": plane.spacing_mm, "PatientOrientation": None}
    corner = (
        np.array(plane.centre_mm)
        - columns // 2 * plane.spacing_mm[1] * np.array(plane.row_direction)
        - rows // 2 * plane.spacing_mm[0] * np.array(plane.column_direction)
    )
    return {
        "PixelSpacing": plane.spacing_mm,
        "SliceThickness": plane.thickness_mm,
        "ImageOrientationPatient": [*plane.row_direction, *plane.column_direction],
        "ImagePositionPatient": corner.tolist(),
        "SliceLocation": float(np.dot(plane.centre_mm, plane.slice_direction)),
        "PositionReferenceIndicator": None,
    }


def _value_mapping(levels: Levels) -> Dataset:
    """Records the way back from stored levels to the reconstruction's own values."""
    item, limits = Dataset(), np.iinfo(levels.stored.dtype)
    representation = "SS" if limits.min else "US"
    item.add_new("RealWorldValueFirstValueMapped", representation, limits.min)
    item.add_new("RealWorldValueLastValueMapped", representation, limits.max)
    item.RealWorldValueIntercept, item.RealWorldValueSlope = 0.0, levels.step * levels.slope
    item.LUTLabel, item.LUTExplanation = "RECON", "Reconstructed value"
    units = {"CodeValue": "1", "CodingSchemeDesignator": "UCUM", "CodeMeaning": "no units"}
    put(item, "MeasurementUnitsCodeSequence", [units])
    return item
