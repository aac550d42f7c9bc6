"""A slice lies at right angles to the axis, so on a detector that is turned it crosses several rows."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from recon_server.cs.arrays import Array
from recon_server.ct.assembly.axis_line import AxisLine
from recon_server.ct.assembly.rows import Row
from recon_server.ct.formats.header import CtHeader

_HARMLESS = 0.25  # rows at the detector's end: interpolating would blur more than it mends


@dataclass(frozen=True)
class Slant:
    """A slice gains `rise` rows a column, and so strays by up to `reach` rows from its own."""

    axis: AxisLine
    rise: float
    reach: int
    rows: int

    @classmethod
    def of(cls, axis: AxisLine, header: CtHeader) -> Self:
        rise = -axis.slope / header.row_pitch_columns**2
        ends = axis.at(0), axis.at(header.rows - 1)
        farthest = abs(rise) * max(*ends, header.columns - 1 - min(ends))
        return cls(axis, rise, math.ceil(farthest) if farthest > _HARMLESS else 0, header.rows)

    def crossed_by(self, row: int, times: int = 1) -> range:
        reach = self.reach * times
        return range(max(row - reach, 0), min(row + reach + 1, self.rows))

    def levelled(self, number: int, peek: Callable[[int], Row]) -> Row:
        """The slice's samples and references, interpolated between the rows that `peek` gives."""
        own, crossed = peek(number), self.crossed_by(number)
        if len(crossed) == 1:
            return own
        columns = np.arange(own.values.shape[1])
        places = np.clip(number + self.rise * (columns - self.axis.at(number)), crossed[0], crossed[-1])
        parts = {name: getattr(own, name) for name in ("values", "flat", "dark")}
        sums: dict[str, Array] = {n: np.zeros(p.shape, np.float32) for n, p in parts.items() if p is not None}
        for row in crossed:
            shares = 1 - np.abs(places - row)
            used, other = shares > 0, own if row == number else peek(row)
            for name, total in sums.items():
                part = getattr(other, name)
                with np.errstate(all="ignore"):
                    total[..., used] += shares[used] * (parts[name] if part is None else part)[..., used]
        return replace(own, values=sums["values"], flat=sums.get("flat"), dark=sums.get("dark"))
