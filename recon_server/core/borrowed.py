"""What other servers' config names mean here, beyond the protocol that they are an alias of."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Borrowed:
    """`defaults` give the name's clients what they expect. `lacks` is what it promises and is not done."""

    defaults: Mapping[str, Any] = field(default_factory=dict)
    lacks: str = ""

    def caveat(self, name: str) -> str:
        return self.lacks and f"the config name {name!r} is accepted, but {self.lacks}"


# python-ismrmrd-server's tools store whatever pixels they get as integers.
_INTEGERS = {"returns": "mrd-int16"}
_G_FACTOR = "no g-factor map is returned; the snr protocol gives one"
_ONE_BEAT = "the frames are not interpolated to one cardiac cycle"

BORROWED = {
    "invertcontrast": Borrowed(_INTEGERS, "the contrast is not inverted; simplefft gives the same images"),
    "simplefft": Borrowed(_INTEGERS),
    "bartfire": Borrowed(_INTEGERS),
    "savedataonly": Borrowed(lacks="the raw data is kept only in the server's spool, and expires there"),
    "Generic_Cartesian_Grappa_Complex.xml": Borrowed({"returns": "mrd-complex"}),
    "Generic_Cartesian_Grappa_T2W.xml": Borrowed(lacks=_G_FACTOR),
    "Generic_Cartesian_Grappa_RealTimeCine.xml": Borrowed(lacks=_G_FACTOR),
    "Generic_Cartesian_NonLinear_Spirit_RealTimeCine.xml": Borrowed(lacks=_ONE_BEAT),
    "Generic_Cartesian_RandomSampling_NonLinear_Spirit_RealTimeCine.xml": Borrowed(lacks=_ONE_BEAT),
}
