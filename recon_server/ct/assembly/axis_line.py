"""The axis along the detector's rows. A detector that is turned in its plane puts it on a slant."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from recon_server.ct.corrections.axis import Axis

_LEAST_DOUBT = 0.05  # columns, so that no row outvotes all others
_MOST_DOUBT = 1.0
_HARMLESS = 0.3  # columns; an axis that is off by less blurs no more than a pixel does
_SIGNIFICANT = 4.0
_FEWEST_ROWS = 3


@dataclass(frozen=True)
class AxisLine:
    """The axis is at column `center` in `row`, and moves by `slope` columns a row."""

    row: float
    center: float
    slope: float = 0.0
    doubt: float = 0.0

    def at(self, row: float) -> float:
        return round(self.center + self.slope * (row - self.row), 2)


def fit_line(found: Mapping[int, Axis], lead: int) -> AxisLine | None:
    """Through the rows that fix their axis well, or None if they are too few.

    The line is upright unless the rows prove a slant that matters, and then it keeps the lead row's value
    if that is near enough, so that a sound scan's image does not depend on which other rows were seen.
    """
    sure = {row: axis for row, axis in found.items() if axis.doubt <= _MOST_DOUBT}
    if len(sure) < _FEWEST_ROWS:
        return None
    rows = np.array(list(sure), float) - lead
    centres = np.array([axis.center for axis in sure.values()])
    doubts = np.array([max(axis.doubt, _LEAST_DOUBT) for axis in sure.values()])
    # Medians first (Theil and Sen), so that a row that only grazes the object cannot pull the line.
    first, second = np.triu_indices(len(rows), 1)
    slope = np.median((centres[first] - centres[second]) / (rows[first] - rows[second]))
    strays = np.abs(centres - slope * rows - np.median(centres - slope * rows))
    doubts = np.maximum(doubts, strays)
    (slope, center), covariance = np.polyfit(rows, centres, 1, w=1 / doubts, cov="unscaled")
    slope_doubt = covariance[0, 0] ** 0.5
    if abs(slope) > _SIGNIFICANT * slope_doubt and abs(slope) * np.ptp(rows) > 2 * _HARMLESS:
        return AxisLine(lead, float(center), float(slope), float(np.median(doubts)))
    center = np.average(centres, weights=doubts**-2.0)
    if lead in sure and abs(sure[lead].center - center) < _HARMLESS:
        center = sure[lead].center
    return AxisLine(lead, float(center), 0.0, float(np.median(doubts)))
