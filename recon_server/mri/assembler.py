"""Turns a stream of MRD readouts into work units."""

from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np

from recon_server.core.errors import InputError, UnsupportedError
from recon_server.core.image import Image
from recon_server.core.modality import Assembler, Context, WorkUnit
from recon_server.core.scan import Chunk
from recon_server.core.text import quoted
from recon_server.mrd.layout import Flag, split_readouts
from recon_server.mri import attributes
from recon_server.mri.buckets import Buckets, Key
from recon_server.mri.espirit import LEAST_LINES
from recon_server.mri.header import Encoding, MrdHeader
from recon_server.mri.kspace import Readouts, central_run
from recon_server.mri.numbering import Numbering
from recon_server.mri.scan_noise import ScanNoise
from recon_server.mri.settings import MriSettings
from recon_server.mri.slice_unit import CALIBRATION_SIZE, SliceUnit

_AMPLE_LINES = 12
_SEPARATE = ("separate", "external")


class MriAssembler(Assembler):
    def __init__(self, header: MrdHeader, settings: MriSettings, context: Context) -> None:
        self._header, self._settings, self._context = header, settings, context
        for encoding in header.encodings:
            context.require("matrix", max(*encoding.encoded.matrix, *encoding.recon.matrix))
        self._noise = ScanNoise(header, context)
        self._buckets = Buckets(header.encodings)
        self._references: dict[Key, Readouts] = {}
        self._pooled: dict[Key, dict[int, Readouts]] = defaultdict(dict)
        self._waiting: list[tuple[Key, Readouts, bool]] = []
        self._numberings: dict[Key, Numbering] = {}
        self._seen: set[Key] = set()
        self._count = self._reference_bytes = 0
        counters = ("slice", "contrast", "set", "repetition", "phase")
        self.expected_images = int(np.prod([float(header.encodings[0].count(name)) for name in counters]))

    @property
    def held_bytes(self) -> int:
        return self._buckets.open_bytes + self._reference_bytes + sum(r.nbytes for _, r, _ in self._waiting)

    def add(self, chunk: Chunk) -> Iterator[WorkUnit]:
        heads, data, _ = split_readouts(chunk)
        self._context.require("coils", data.shape[1])
        rows = heads[["flags", "encoding_space_ref", "sample_time_us"]].tolist()
        counters = heads["idx"].tolist()
        for index, (flags, space, dwell_us) in enumerate(rows):
            self._count += 1
            if not data[index].size:
                self._context.warn("readouts with no samples were left out")
            elif flags & Flag.NOISE:
                self._noise.add(data[index], dwell_us, self._count)
            elif self._settings.reconstruct and not flags & Flag.NOT_IMAGING:
                step, _, average, slice_, contrast, phase, repetition, set_ = counters[index][:8]
                key = Key(space, slice_, contrast, set_, repetition, phase)
                self._sort(key, flags, step, heads[index].tobytes(), data[index])
                for done in self._buckets.completed_by(key, flags, average):
                    self._release(done, incomplete=False)
                    yield from self._ready(final=False)

    def finish(self, interrupted: bool) -> Iterator[WorkUnit]:
        self._noise.store()
        if not self._buckets.flags_are_trusted:
            self._context.warn(
                "lines came after their image was flagged complete; it is sent again with them"
            )
        for key in sorted(self._buckets.open):
            self._release(key, incomplete=interrupted)
        yield from self._ready(final=True)
        if self._settings.reconstruct and not (self._seen or interrupted):
            if not self._noise:
                raise InputError(f"the scan is empty: none of its {self._count} readouts holds imaging data")
            self._context.warn("the scan holds only noise readouts, so there is no image")

    def _sort(self, key: Key, flags: int, step: int, head: bytes, data: np.ndarray) -> None:
        if key.encoding >= len(self._header.encodings):
            raise InputError(
                f"readout {self._count} is in encoding space {key.encoding}, which the header lacks"
            )
        encoding = self._header.encodings[key.encoding]
        line = step - _centre_line(encoding)
        is_imaging = not flags & Flag.CALIBRATION or encoding.calibration_mode == "embedded"
        if flags & (Flag.CALIBRATION | Flag.CALIBRATION_AND_IMAGING) and not is_imaging:
            self._references.setdefault(key, Readouts()).append(head, data, line, self._count)
            self._reference_bytes += data.nbytes
        if is_imaging:
            if key not in self._seen:
                _refuse_unsupported(encoding)
                self._seen.add(key)
            self._context.require("matrix", 2 * abs(line))
            self._buckets.add(key, head, data, line, self._count)

    def _release(self, key: Key, incomplete: bool) -> None:
        readouts = self._buckets.release(key)
        coils = Counter(map(len, readouts.data))
        if len(coils) > 1:
            self._context.warn("readouts with another channel count than the image's were set aside")
            readouts = readouts.with_coils(coils.most_common(1)[0][0])
        self._waiting.append((key, readouts, incomplete))
        # The newest copy of each central line calibrates the frames that lack their own.
        for head, data, line, number in zip(*list(vars(readouts).values())[:4], strict=True):
            if abs(line) <= CALIBRATION_SIZE // 2:
                self._pooled[key.stack][line] = Readouts([head], [data], [line], [number], data.nbytes)

    def _ready(self, final: bool) -> Iterator[WorkUnit]:
        waiting, self._waiting = self._waiting, []
        for key, readouts, incomplete in waiting:
            calibration = self._calibration(key, readouts)
            lines = set(readouts.lines)
            has_gaps = len(lines) <= max(lines) - min(lines)
            run = central_run((calibration or readouts).lines)
            encoding = self._header.encodings[key.encoding]
            has_frames = encoding.count("repetition") * encoding.count("phase") > 1
            enough = _AMPLE_LINES if has_frames else LEAST_LINES
            if final or not has_gaps or readouts.coils == 1 or run >= enough:
                yield self._unit(key, readouts, calibration, incomplete)
            else:
                self._waiting.append((key, readouts, incomplete))

    def _calibration(self, key: Key, readouts: Readouts) -> Readouts:
        """The first source with an ample centre, or else the best. Empty means the image's own lines."""
        same_slice = [other for other in self._references if other.slice == key.slice]
        same_slice.sort(key=lambda other: (other == key, other.stack == key.stack, other.repetition))
        mode = self._header.encodings[key.encoding].calibration_mode
        sources = [Readouts()]
        for other in reversed(same_slice[-4:]):
            reference = self._references[other].with_coils(readouts.coils)
            if not reference:
                self._context.warn("reference readouts with another channel count were set aside")
            elif mode in _SEPARATE or other.encoding != key.encoding:
                sources.insert(len(sources) - 1, _recentred(reference))
            else:
                sources += [reference + readouts, _recentred(reference)]
        sources.append(sum(self._pooled[key.stack].values(), Readouts()).with_coils(readouts.coils))
        return max(sources, key=lambda source: min(central_run((source or readouts).lines), _AMPLE_LINES))

    def _unit(self, key: Key, readouts: Readouts, calibration: Readouts, incomplete: bool) -> SliceUnit:
        encoding, head = self._header.encodings[key.encoding], readouts.central_header()
        series = key.stack._replace(slice=0)
        if series not in self._numberings:
            seen = (other for other in self._seen if other.encoding == key.encoding)
            self._numberings[series] = Numbering(encoding, seen)
        numbering = self._numberings[series]
        dicom = attributes.dicom_attributes(self._header, encoding, key.contrast)
        if numbering.frames > 1:
            dicom["NumberOfTemporalPositions"] = numbering.frames
            dicom["TemporalPositionIdentifier"] = numbering.frame(key) + 1
        template = Image(
            np.zeros((0, 0), np.float32),
            attributes.series(self._header, key.encoding, key.contrast, key.set),
            numbering.instance(key),
            attributes.plane(head, encoding),
            attributes=dicom,
            mrd_fields=attributes.mrd_fields(head),
            frame=numbering.frame(key),
            frames=numbering.frames,
            incomplete=incomplete,
        )
        whitening = None
        if self._settings.whiten:
            whitening = self._noise.whitening(readouts.coils, float(head["sample_time_us"]))
        return SliceUnit(key.label, readouts, calibration, encoding, whitening, self._settings, template)


def _centre_line(encoding: Encoding) -> int:
    steps = encoding.limits.get("kspace_encoding_step_1")
    if steps and steps.center:
        return steps.center
    return (
        (steps.minimum + steps.maximum + 1) // 2
        if steps and steps.maximum
        else encoding.encoded.matrix[1] // 2
    )


def _recentred(reference: Readouts) -> Readouts:
    """A separate reference scan has its own numbering. Maps do not depend on the exact centre."""
    lines = sorted(set(reference.lines))
    if central_run(lines) >= min(len(lines) - 1, CALIBRATION_SIZE):
        return reference
    middle = lines[len(lines) // 2]
    return Readouts(**{**vars(reference), "lines": [line - middle for line in reference.lines]})


def _refuse_unsupported(encoding: Encoding) -> None:
    if encoding.trajectory != "cartesian":
        name = "EPI" if encoding.trajectory == "epi" else quoted(encoding.trajectory)
        raise UnsupportedError(f"the {name} trajectory is not supported; only Cartesian scans are")
    if encoding.encoded.matrix[2] > 1:
        raise UnsupportedError("3-D encoding is not supported; only 2-D scans are")
