"""Readouts as they came from the scanner."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from recon_server.core.errors import InputError
from recon_server.cs.arrays import Array
from recon_server.mrd.layout import ACQUISITION_HEADER


class Readout(NamedTuple):
    """`line` and `partition` count from the centre of k-space; `number` from the scan's start."""

    head: bytes
    data: Array  # (coil, sample)
    trajectory: Array | None
    line: int
    partition: int
    number: int


class Readouts:
    def __init__(self, readouts: Iterable[Readout] = ()) -> None:
        self._readouts = list(readouts)
        self.nbytes = sum(readout.data.nbytes for readout in self._readouts)

    def __len__(self) -> int:
        return len(self._readouts)

    def __iter__(self) -> Iterator[Readout]:
        return iter(self._readouts)

    def __add__(self, other: "Readouts") -> "Readouts":
        return Readouts([*self, *other])

    def append(self, readout: Readout) -> None:
        self._readouts.append(readout)
        self.nbytes += readout.data.nbytes

    @property
    def coils(self) -> int:
        return len(self._readouts[0].data)

    @property
    def lines(self) -> list[int]:
        return [readout.line for readout in self]

    @property
    def partitions(self) -> list[int]:
        return [readout.partition for readout in self]

    @property
    def has_gaps(self) -> bool:
        """Whether any line is missing between the outermost ones."""
        lines, partitions = self.lines, self.partitions
        spanned = (max(lines) - min(lines) + 1) * (max(partitions) - min(partitions) + 1)
        return len(set(zip(lines, partitions, strict=True))) < spanned

    def headers(self) -> Array:
        return np.frombuffer(b"".join(readout.head for readout in self), ACQUISITION_HEADER)

    def central_header(self) -> Array:
        central = min(self, key=lambda readout: abs(readout.line) + abs(readout.partition))
        head: Array = np.frombuffer(central.head, ACQUISITION_HEADER)[0]
        return head

    def with_coils(self, coils: int) -> "Readouts":
        return Readouts(readout for readout in self if len(readout.data) == coils)

    def non_finite_error(self) -> InputError:
        """Says where the first NaN or infinite value is."""
        for head, readout in zip(self.headers(), self, strict=True):
            line = head["idx"]["kspace_encode_step_1"]
            where = f"readout {readout.number} (line {line}) holds a NaN or infinite"
            for coil, sample in np.argwhere(~np.isfinite(readout.data))[:1]:
                return InputError(f"{where} value at channel {coil}, sample {sample}")
            if readout.trajectory is not None and not np.isfinite(readout.trajectory).all():
                return InputError(f"{where} value in its trajectory")
        return InputError("the samples are too large to average in single precision")
