"""Turns a stream of MRD readouts into work units."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from recon_server.core.errors import InputError, ProtocolError
from recon_server.core.modality import Assembler, Context, WorkUnit
from recon_server.core.scan import Chunk
from recon_server.cs.arrays import Array
from recon_server.mrd.layout import Flag, split_readouts
from recon_server.mri import trajectory
from recon_server.mri.buckets import Buckets, Key
from recon_server.mri.cartesian_unit import CartesianUnit
from recon_server.mri.espirit import LEAST_LINES
from recon_server.mri.header import MrdHeader
from recon_server.mri.noncartesian_unit import NonCartesianUnit
from recon_server.mri.readouts import Readout, Readouts
from recon_server.mri.references import AMPLE_LINES, References, central_lines
from recon_server.mri.scan_noise import ScanNoise
from recon_server.mri.screening import screened
from recon_server.mri.settings import MriSettings
from recon_server.mri.support import SUPPORT, support_of
from recon_server.mri.templates import Templates
from recon_server.mri.unit import MriUnit
from recon_server.mri.volume_unit import VolumeUnit

_LEAST_JOINT_FRAMES, _MOST_JOINT_REPETITIONS = 4, 48


class _Frame(NamedTuple):
    """A complete image's readouts. `is_direct` if it needs no solver, and so no other frame."""

    readouts: Readouts
    incomplete: bool
    is_cartesian: bool
    is_direct: bool


class MriAssembler(Assembler):
    def __init__(self, header: MrdHeader, settings: MriSettings, context: Context) -> None:
        self._header, self._settings, self._context = header, settings, context
        for encoding in header.encodings:
            sizes = (
                encoding.encoded.matrix if encoding.trajectory == "cartesian" else encoding.encoded.matrix[2:]
            )
            context.require("matrix", max(*sizes, *encoding.recon.matrix))
        self._noise, self._references = ScanNoise(header, context), References(context)
        self._buckets = Buckets(header.encodings, eager=settings.frames == "sequential")
        self._seen: set[Key] = set()
        self._templates = Templates(header, self._seen)
        self._waiting: dict[Key, dict[Key, _Frame]] = defaultdict(dict)  # by group
        self._released: dict[Key, set[Key]] = defaultdict(set)
        self._conventions: dict[int, trajectory.Convention] = {}
        self._support: Array | None = None
        self._count = self._waiting_bytes = 0
        self._has_phase_correction = False
        first = header.encodings[0]
        counters = ("slice", "contrast", "set", "repetition", "phase")
        self.expected_images = first.partitions * math.prod(map(first.count, counters))

    @property
    def held_bytes(self) -> int:
        return self._buckets.open_bytes + self._references.nbytes + self._waiting_bytes

    def add(self, chunk: Chunk) -> Iterator[WorkUnit]:
        if chunk.kind == SUPPORT:
            self._support = support_of(chunk, self._header.encodings[0])
            return
        heads, data, paths = split_readouts(chunk)
        self._context.require("coils", data.shape[1])
        rows = heads[["flags", "encoding_space_ref", "sample_time_us", "idx"]].tolist()
        for index, (flags, space, dwell_us, counters) in enumerate(rows):
            self._count += 1
            self._has_phase_correction |= bool(flags & Flag.PHASE_CORRECTION)
            if not data[index].size:
                self._context.warn("readouts with no samples were left out")
            elif flags & Flag.NOISE:
                self._noise.add(data[index], dwell_us, self._count)
            elif self._settings.reconstruct and not flags & Flag.NOT_IMAGING:
                line, partition, average, slice_, contrast, phase, repetition, set_ = counters[:8]
                key = Key(space, slice_, contrast, set_, repetition, phase)
                path = None if paths is None else paths[index]
                readout = Readout(heads[index].tobytes(), data[index], path, line, partition, self._count)
                self._sort(key, flags, readout)
                # A reference scan's last line says nothing of the image's.
                for done in self._buckets.completed_by(
                    key, 0 if flags & Flag.CALIBRATION else flags, average
                ):
                    yield from self._ready(self._release(done, incomplete=False), final=False)

    def finish(self, interrupted: bool) -> Iterator[WorkUnit]:
        self._noise.store()
        if not self._buckets.flags_are_trusted:
            self._context.warn(
                "lines came after their image was flagged complete; it is sent again with them"
            )
        refusals = []  # one image's must not cost the others
        for key in sorted(self._buckets.open):
            try:
                self._release(key, incomplete=interrupted)
            except InputError as error:
                refusals.append(error)
        for group in sorted(self._waiting):
            yield from self._ready(group, final=True)
        if refusals:
            raise refusals[0]
        if self._settings.reconstruct and not (self._seen or interrupted):
            if not self._noise:
                raise InputError(f"the scan is empty: none of its {self._count} readouts holds imaging data")
            self._context.warn("the scan holds only noise readouts, so there is no image")

    def _sort(self, key: Key, flags: int, readout: Readout) -> None:
        if key.encoding >= len(self._header.encodings):
            raise InputError(
                f"readout {self._count} is in encoding space {key.encoding}, which the header lacks"
            )
        encoding = self._header.encodings[key.encoding]
        line = readout.line - encoding.centre[0]
        partition = readout.partition - encoding.centre[1] if encoding.encoded.matrix[2] > 1 else 0
        readout = readout._replace(line=line, partition=partition)
        is_cartesian = encoding.trajectory == "cartesian" and readout.trajectory is None
        self._context.require("matrix", 2 * max(abs(line) * is_cartesian, abs(partition)))
        if flags & Flag.CALIBRATION:
            self._references.add(key, readout)
            return
        self._seen.add(key)
        self._buckets.add(key, readout)

    def _release(self, key: Key, incomplete: bool) -> Key:
        """Move an image to those that wait for their group, and return the group."""
        readouts, encoding = self._buckets.release(key), self._header.encodings[key.encoding]
        readouts = screened(readouts, encoding, self._has_phase_correction, self._context.warn)
        if encoding.calibration_mode == "embedded":  # these share the image's grid and contrast
            readouts += self._references.own(key).with_coils(readouts.coils)
        is_cartesian = trajectory.is_cartesian(readouts, encoding, self._settings)
        if is_cartesian:
            self._references.pool(key, readouts)
            if next(iter(readouts)).trajectory is not None and len(self._seen) == 1:
                self._context.note("the readouts are Cartesian, so their trajectory is not used")
        solver = self._settings.solver
        is_full = is_cartesian and not readouts.has_gaps and all(r.data[0].all() for r in readouts)
        frame = _Frame(
            readouts, incomplete, is_cartesian, solver == "zero-filled" or (solver == "auto" and is_full)
        )
        group, _ = self._group(key)
        earlier = self._waiting[group].get(key)
        self._waiting_bytes += readouts.nbytes - (earlier.readouts.nbytes if earlier else 0)
        self._waiting[group][key] = frame
        self._released[group].add(key)
        return group

    def _group(self, key: Key) -> tuple[Key, int]:
        """The frames that may be solved together, and how many the header promises."""
        encoding = self._header.encodings[key.encoding]
        if encoding.count("phase") > 1 or key.phase:
            return key._replace(phase=0), encoding.count("phase")
        count = encoding.count("repetition")
        size = (
            math.ceil(count / math.ceil(count / _MOST_JOINT_REPETITIONS))
            if count > 1
            else _MOST_JOINT_REPETITIONS
        )
        first = key.repetition // size * size
        return key._replace(repetition=first), min(size, count - first)

    def _ready(self, group: Key, final: bool) -> Iterator[WorkUnit]:
        waiting, encoding, settings = (
            self._waiting[group],
            self._header.encodings[group.encoding],
            self._settings,
        )
        expected = self._group(group)[1]
        is_whole = len(self._released[group]) >= expected
        least = 2 if settings.has_temporal_transform else _LEAST_JOINT_FRAMES
        joint = []
        if settings.frames == "joint" and encoding.encoded.matrix[2] == 1:
            joint = sorted(key for key, frame in waiting.items() if not frame.is_direct)
            kinds = {(waiting[key].readouts.coils, waiting[key].is_cartesian) for key in joint}
            if max(expected * (not final), len(joint)) < least or len(kinds) > 1:
                joint = []
        if joint and (final or is_whole):
            yield self._unit(group, joint)
        for key in sorted(waiting.keys() - set(joint)):
            # A frame may wait for the lines of later ones, unless it is wanted at once.
            patient = expected > 1 and settings.frames != "sequential"
            frame, enough = waiting[key], AMPLE_LINES if patient else LEAST_LINES
            needs_none = frame.is_direct or not frame.is_cartesian or frame.readouts.coils == 1
            if (
                final
                or needs_none
                or (is_whole and expected > 1)
                or (
                    central_lines(
                        self._references.calibration(key, frame.readouts, encoding) or frame.readouts
                    )
                    >= enough
                )
            ):
                yield self._unit(group, [key])
        if not waiting:
            del self._waiting[group]
            if (
                is_whole
                and group.repetition + 1 >= encoding.count("repetition")
                and self._buckets.flags_are_trusted
            ):
                self._references.forget(group)

    def _unit(self, group: Key, keys: list[Key]) -> MriUnit:
        frames = [self._waiting[group].pop(key) for key in keys]
        self._waiting_bytes -= sum(frame.readouts.nbytes for frame in frames)
        encoding, settings, first = self._header.encodings[group.encoding], self._settings, frames[0]
        if settings.support and self._support is None:
            raise ProtocolError("`support` names a file, which only `replay` and `send` can read")
        dwell_us = float(first.readouts.central_header()["sample_time_us"])
        together = Readouts(readout for frame in frames for readout in frame.readouts)
        is_chained = settings.frames == "sequential" and encoding.encoded.matrix[2] == 1
        fields = (
            (keys[0] if len(keys) == 1 else group).label,
            [frame.readouts for frame in frames],
            [
                t
                for key, f in zip(keys, frames, strict=True)
                for t in self._templates.of(key, f.readouts, f.incomplete)
            ],
            self._references.calibration(keys[0], together, encoding) if first.is_cartesian else Readouts(),
            encoding,
            self._noise.whitening(first.readouts.coils, dwell_us) if settings.whiten else None,
            settings,
            self._support,
            group.stack if is_chained else None,
        )
        if first.is_cartesian:
            return VolumeUnit(*fields) if encoding.encoded.matrix[2] > 1 else CartesianUnit(*fields)
        if group.encoding not in self._conventions:
            convention = self._conventions[group.encoding] = trajectory.infer_convention(
                together, encoding, settings
            )
            self._context.note(
                "trajectory read as " + ", ".join(f"{k}={v}" for k, v in convention.summary.items())
            )
        return NonCartesianUnit(*fields, convention=self._conventions[group.encoding])
