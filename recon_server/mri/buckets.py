"""Sorts imaging readouts by the image that they belong to, and decides when one is complete.

Flags are hints. They release an image only if its lines look like a whole k-space, and a released image
is remembered for a while, so that a line that comes after all can still join it.
"""

from collections import OrderedDict
from typing import NamedTuple

from recon_server.cs.arrays import Array
from recon_server.mrd.layout import Flag
from recon_server.mri.header import Encoding
from recon_server.mri.kspace import Readouts

_ENDS = Flag.LAST_IN_SLICE | Flag.LAST_IN_REPETITION | Flag.LAST_IN_MEASUREMENT
_REMEMBERED_BYTES = 128 << 20
_LEAST_LINES = 4


class Key(NamedTuple):
    encoding: int
    slice: int
    contrast: int
    set: int
    repetition: int
    phase: int

    @property
    def label(self) -> str:
        others = (f"{name} {value}" for name, value in self._asdict().items() if value and name != "slice")
        return ", ".join([f"slice {self.slice}", *others])

    @property
    def stack(self) -> "Key":
        """The same slice, contrast and set at any time."""
        return self._replace(repetition=0, phase=0)


class Buckets:
    def __init__(self, encodings: list[Encoding]) -> None:
        self._encodings = encodings
        self.open: dict[Key, Readouts] = {}
        self.flags_are_trusted = True
        self._released: OrderedDict[Key, Readouts] = OrderedDict()
        self._remembered_bytes = self.open_bytes = 0
        self._last: Key | None = None

    def add(self, key: Key, head: bytes, data: Array, line: int, number: int) -> None:
        if key not in self.open:
            self.open[key] = Readouts()
            if key in self._released:
                earlier = self._released.pop(key)
                self._remembered_bytes -= earlier.nbytes
                self.open_bytes += earlier.nbytes
                self.open[key] += earlier
                self.flags_are_trusted = False
        self.open[key].append(head, data, line, number)
        self.open_bytes += data.nbytes

    def completed_by(self, key: Key, flags: int, average: int) -> list[Key]:
        """The images that the readout just added shows to be complete."""
        previous, self._last = self._last, key
        if not self.flags_are_trusted:
            return []
        done = []
        if previous and key.repetition > previous.repetition:
            done = [k for k in self.open if k.repetition < key.repetition and self.looks_whole(k)]
        encoding = self._encodings[key.encoding]
        if key not in self.open or average + 1 < encoding.count("average"):
            return done
        count = len(self.open[key])
        steps = encoding.limits.get("kspace_encoding_step_1")
        declared = steps.maximum - steps.minimum + 1 if steps else 0
        is_full = count == declared * encoding.count("average") and declared == len(set(self.open[key].lines))
        if (flags & _ENDS or is_full) and self.looks_whole(key):
            # Echoes, sets and phases of a slice are interleaved, and often only the last is flagged.
            place = (key.encoding, key.slice, key.repetition)
            siblings = [k for k in self.open if (k.encoding, k.slice, k.repetition) == place]
            done += [k for k in siblings if k == key or (flags & _ENDS and len(self.open[k]) == count)]
        return sorted(done)

    def looks_whole(self, key: Key) -> bool:
        lines = self.open[key].lines
        return len(lines) >= _LEAST_LINES and min(lines) < 0 < max(lines)

    def release(self, key: Key) -> Readouts:
        readouts = self._released[key] = self.open.pop(key)
        self.open_bytes -= readouts.nbytes
        self._remembered_bytes += readouts.nbytes
        while self._remembered_bytes > _REMEMBERED_BYTES:
            self._remembered_bytes -= self._released.popitem(last=False)[1].nbytes
        return readouts
