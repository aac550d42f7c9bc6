"""DICOM objects, read back as a viewer would."""

import io

import pydicom

from support.sessions import outcome


def datasets_of(instances):
    return [pydicom.dcmread(io.BytesIO(instance.dicom)) for instance in instances]


def datasets(source, **values):
    instances, summary = outcome(source, **values)
    assert summary.error is None
    return datasets_of(instances)


def values_of(dataset):
    return dataset.pixel_array * float(dataset.get("RescaleSlope", 1))
