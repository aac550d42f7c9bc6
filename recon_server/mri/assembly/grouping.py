"""Decides which complete frames are solved together, and when each may go."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from recon_server.mrd.header import Encoding
from recon_server.mri.assembly.buckets import Key
from recon_server.mri.assembly.frames import Frame
from recon_server.mri.assembly.readouts import Readouts
from recon_server.mri.assembly.references import AMPLE_LINES, References, central_lines
from recon_server.mri.reconstruction.espirit import LEAST_LINES
from recon_server.mri.settings import MriSettings

_LEAST_JOINT_FRAMES = 4  # with fewer, a prior along time has too little to share
_MOST_JOINT_REPETITIONS = 48  # bounds the memory of a real-time series, and the wait for its first image


@dataclass(frozen=True)
class Batch:
    """The frames of one work unit, in order. `group` is their key less the counters that they differ in.

    They are `contrasts`, or else times. Those at the places `lent` have had their images already.
    Batches of one `chain` are reconstructed in order.
    """

    group: Key
    frames: dict[Key, Frame]
    contrasts: bool = False
    lent: frozenset[int] = frozenset()
    chain: Key | None = None

    @property
    def calibrating(self) -> tuple[Key, Readouts]:
        """Whose central lines to calibrate from. Times may be mixed, but contrasts do not fit together."""
        if self.contrasts:
            key = max(self.frames, key=lambda key: central_lines(self.frames[key].readouts))
            return key, self.frames[key].readouts
        return next(iter(self.frames)), Readouts(r for frame in self.frames.values() for r in frame.readouts)


class Groups:
    """Holds complete frames until their group is whole, or until they can do without it."""

    def __init__(self, encodings: list[Encoding], settings: MriSettings, references: References) -> None:
        self._encodings, self._settings, self._references = encodings, settings, references
        self._waiting: dict[Key, dict[Key, Frame]] = defaultdict(dict)
        self._arrived: dict[Key, set[Key]] = defaultdict(set)
        self.nbytes = 0

    def add(self, key: Key, frame: Frame) -> Key:
        """Returns the frame's group."""
        group, _ = self._group_and_size(key)
        earlier = self._waiting[group].get(key)
        self.nbytes += frame.readouts.nbytes - (earlier.readouts.nbytes if earlier else 0)
        self._waiting[group][key] = frame
        self._arrived[group].add(key)
        return group

    @property
    def waiting(self) -> list[Key]:
        return sorted(self._waiting)

    def ready(self, group: Key, final: bool) -> Iterator[Batch]:
        """What can be solved now. With `final`, no more frames will come."""
        waiting, joint = self._waiting[group], self._joint_frames(group, final)
        if joint and (final or self._is_whole(group)):
            yield self._take(group, joint)
        for key in sorted(waiting.keys() - set(joint)):
            if final or self._can_go_alone(group, key):
                yield self._take(group, [key])
        if not waiting:
            del self._waiting[group]

    def ends_its_stack(self, group: Key) -> bool:
        """Whether every frame that the header promises for this slice and contrast has gone."""
        is_last = group.repetition + 1 >= self._encodings[group.encoding].count("repetition")
        return group not in self._waiting and self._is_whole(group) and is_last

    def _group_and_size(self, key: Key) -> tuple[Key, int]:
        """The cardiac phases of a slice form a group; without any, equal runs of its repetitions do."""
        encoding = self._encodings[key.encoding]
        if encoding.count("phase") > 1 or key.phase:
            return key._replace(phase=0), encoding.count("phase")
        promised = encoding.count("repetition")
        runs = math.ceil(promised / _MOST_JOINT_REPETITIONS)
        length = math.ceil(promised / runs) if promised > 1 else _MOST_JOINT_REPETITIONS
        first = key.repetition // length * length
        return key._replace(repetition=first), min(length, promised - first)

    def _size(self, group: Key) -> int:
        return self._group_and_size(group)[1]

    def _is_whole(self, group: Key) -> bool:
        return len(self._arrived[group]) >= self._size(group)

    def _joint_frames(self, group: Key, final: bool) -> list[Key]:
        """Those that need a solver, if they are alike and there are, or will be, enough of them."""
        is_volume = self._encodings[group.encoding].encoded.matrix[2] > 1
        if self._settings.frames != "joint" or is_volume:
            return []
        frames = {key: frame for key, frame in self._waiting[group].items() if not frame.is_direct}
        are_alike = len({(frame.readouts.coils, frame.is_cartesian) for frame in frames.values()}) == 1
        foreseen = len(frames) if final else max(len(frames), self._size(group))
        least = 2 if self._settings.has_temporal_transform else _LEAST_JOINT_FRAMES
        return sorted(frames) if are_alike and foreseen >= least else []

    def _can_go_alone(self, group: Key, key: Key) -> bool:
        """Whether a frame can be solved now, or should wait for a later frame's central lines."""
        frame, has_siblings = self._waiting[group][key], self._size(group) > 1
        if not frame.needs_coil_maps or (has_siblings and self._is_whole(group)):
            return True
        can_wait = has_siblings and self._settings.frames != "sequential"
        calibration = self._references.calibration(key, frame.readouts, self._encodings[key.encoding])
        return central_lines(calibration or frame.readouts) >= (AMPLE_LINES if can_wait else LEAST_LINES)

    def _take(self, group: Key, keys: list[Key]) -> Batch:
        frames = {key: self._waiting[group].pop(key) for key in keys}
        self.nbytes -= sum(frame.readouts.nbytes for frame in frames.values())
        return Batch(group, frames, chain=self._chain(keys[0]))

    def _chain(self, key: Key) -> Key | None:
        """A slice's first unit sets the phase and the shading for the rest; a frame starts from the last."""
        if self._settings.wants_phase or self._settings.correct_shading:
            return Key(key.encoding, key.slice, 0, 0, 0, 0)
        is_slice = self._encodings[key.encoding].encoded.matrix[2] == 1
        return key.stack if self._settings.frames == "sequential" and is_slice else None
