"""The images that a frame will become, complete but for their pixels."""

from dataclasses import replace
from typing import Any

import numpy as np

from recon_server.core.image import Image
from recon_server.core.modality import Context
from recon_server.cs.arrays import Array
from recon_server.mrd.header import MrdHeader
from recon_server.mri.assembly.buckets import Key
from recon_server.mri.assembly.readouts import Readout, Readouts
from recon_server.mri.labels import attributes
from recon_server.mri.labels.numbering import Numbering
from recon_server.mri.settings import MriSettings

_TICK_MS = 2.5
_NOMINAL_CYCLE_MS = 1000.0


class Templates:
    def __init__(self, header: MrdHeader, settings: MriSettings, context: Context) -> None:
        self._header, self._settings, self._context = header, settings, context
        self._seen: set[Key] = set()
        self._series: dict[Key, tuple[Numbering, dict[str, Any]]] = {}
        self._first_ticks: dict[Key, int] = {}

    def notice(self, key: Key, readout: Readout) -> None:
        """Called for every imaging readout as it arrives, before its image is complete."""
        self._seen.add(key)

    def of(self, key: Key, readouts: Readouts, incomplete: bool) -> list[Image]:
        encoding, head = self._header.encodings[key.encoding], readouts.central_header()
        series = key.stack._replace(slice=0)
        if series not in self._series:
            numbering = Numbering(encoding, (other for other in self._seen if other.encoding == key.encoding))
            self._series[series] = (
                numbering,
                attributes.dicom_attributes(self._header, encoding, key.contrast),
            )
        numbering, dicom = self._series[series]
        plane = attributes.plane(head, encoding)
        image = Image(
            np.zeros((0, 0), np.float32),
            attributes.series(self._header, key.encoding, key.contrast, key.set),
            0,
            plane,
            attributes=dicom | self._timing(key, head, len(readouts), numbering),
            mrd_fields=attributes.mrd_fields(head),
            frame=numbering.frame(key),
            frames=numbering.frames,
            incomplete=incomplete,
        )
        depth = encoding.partitions
        offsets = (
            (np.arange(depth) - depth // 2)[:, None] * plane.thickness_mm * np.array(plane.slice_direction)
        )
        return [
            replace(
                image,
                instance=numbering.instance(key, partition),
                plane=replace(plane, centre_mm=tuple((plane.centre_mm + offset).tolist())),
            )
            for partition, offset in enumerate(offsets)
        ]

    def _timing(self, key: Key, head: Array, readouts: int, numbering: Numbering) -> dict[str, Any]:
        """The time after the R wave, or after the slice's first repetition; else from TR, else nominal."""
        if numbering.frames == 1:
            return {}
        if numbering.phases > 1:
            index, count, ticks = key.phase, numbering.phases, int(head["physiology_time_stamp"][0])
        else:
            stamp = int(head["acquisition_time_stamp"])
            index, count, ticks = (
                key.repetition,
                numbering.frames,
                stamp - self._first_ticks.setdefault(key.stack, stamp),
            )
        tr_ms = self._header.number("sequenceParameters/TR")
        interval_ms = tr_ms * readouts if tr_ms and numbering.phases == 1 else _NOMINAL_CYCLE_MS / count
        return {
            "NumberOfTemporalPositions": numbering.frames,
            "TemporalPositionIdentifier": numbering.frame(key) + 1,
            "ScanOptions": "CG",  # the standard allows a trigger time only with gating
            "CardiacNumberOfImages": count,
            "TriggerTime": ticks * _TICK_MS if ticks > 0 else index * interval_ms,
        }
