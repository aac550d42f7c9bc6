from typing import Literal

from pydantic import Field

from recon_server.core.settings import Settings


class MriSettings(Settings):
    whiten: bool = Field(True, description="decorrelate the coils with the noise scan, if there is one")
    coils: int | None = Field(None, ge=1, description="virtual coils to keep")
    maps: Literal["auto", "none"] = Field("auto", description="none reconstructs each coil on its own")
    flip: Literal["none", "x", "y", "xy"] = Field(
        "none", description="reverse the readout (x) or phase (y) axis of the pixels, keeping the geometry"
    )
