import re
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, field_validator, model_validator

from recon_server.core.settings import Settings
from recon_server.cs import Options

ADAPTIVE = "adaptive-dct"
MOST_MM, MOST_GHZ = 1e7, 1e5

_Depth = Annotated[float, Field(ge=0, le=MOST_MM)]
_Step = Annotated[float, Field(ge=1e-6, le=MOST_MM)]
_Frequency = Annotated[float, Field(ge=1e-4, le=MOST_GHZ)]


class MwiSettings(Settings):
    own_solvers: ClassVar[tuple[str, ...]] = (ADAPTIVE,)
    local_keys: ClassVar[tuple[str, ...]] = ("background_file", "phase_calibration")

    depth_mm: tuple[_Depth, ...] = Field(
        (), max_length=512, description="distances to focus at; with none, the image is the near-field raster"
    )
    autofocus: bool = Field(False, description="find the sharpest depth, or the one nearest each depth_mm")
    frequency_ghz: tuple[_Frequency, ...] = Field(
        (), max_length=4096, description="the frequencies of an input that states none; else those to use"
    )
    band_ghz: tuple[_Frequency, _Frequency] | None = Field(
        None, description="as frequency_ghz, by the first and last of an even sweep"
    )
    step_mm: tuple[_Step, ...] = Field((), max_length=2, description="the raster's step: one value, or x, y")
    background: Literal["auto", "mean", "none"] = Field(
        "auto", description="mean subtracts each frequency's mean; auto does so only when focusing"
    )
    background_file: str | None = Field(None, description="a scan of the empty scene, to subtract")
    line_offsets: Literal["none", "rows", "columns", "both"] = Field(
        "none", description="remove each line's own offset, which drift leaves"
    )
    phase_calibration: str | None = Field(
        None, description="a text file of frequencies and phases φ; echoes are multiplied by exp(+jφ)"
    )
    phase_sign: int = Field(-1, description="-1 if an echo from distance R is exp(-j2kR), else 1")
    phase_images: bool = Field(False, description="add a series of phase images")
    previews: bool = Field(True, description="send a connected client previews as points arrive")

    position_unit: Literal["um", "mm", "cm", "m", "mil", "in", "step"] | None = Field(
        None, description="for CSV columns and Touchstone names that state none"
    )
    frequency_unit: Literal["hz", "khz", "mhz", "ghz"] | None = Field(
        None, description="for a column of frequencies that states none"
    )
    phase_unit: Literal["deg", "rad"] | None = Field(None, description="for phases that state none")
    s_parameter: str | None = Field(
        None, pattern=r"^s[1-9][1-9]$", description="which to image where there are several; s11 by default"
    )
    variable: str | None = Field(None, description="the array to read in a .mat file")
    axes: str | None = Field(
        None,
        pattern=r"^[pfyx]{2,4}$",
        description="an array's axes in order, such as yxf: y, x, f for frequency, p for a pair of parts",
    )
    pair: Literal["real-imag", "imag-real", "magnitude-phase", "db-phase"] = Field(
        "real-imag", description="what an array's axis p holds"
    )
    points_per_line: int | None = Field(None, ge=1, description="for Touchstone files with running numbers")
    serpentine: bool = Field(
        False, description="every second line of an array, or of running numbers, is stored backwards"
    )

    @field_validator("depth_mm", "frequency_ghz", "band_ghz", "step_mm", mode="before")
    @classmethod
    def _as_list(cls, given: Any) -> Any:
        if given == "auto":
            raise ValueError("takes numbers; to find a depth, set autofocus=true")
        if isinstance(given, str):
            return re.findall(r"[^\s,;\[\]]+", given)
        return [given] if isinstance(given, int | float) else given

    @field_validator("position_unit", "frequency_unit", "phase_unit", "s_parameter", "axes", mode="before")
    @classmethod
    def _in_any_case(cls, given: Any) -> Any:
        return given.lower() if isinstance(given, str) else given

    @field_validator("phase_sign")
    @classmethod
    def _is_a_sign(cls, given: int) -> int:
        if given not in (-1, 1):
            raise ValueError("must be -1 or 1")
        return given

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.frequency_ghz and self.band_ghz:
            raise ValueError("set frequency_ghz or band_ghz, not both")
        if self.position_unit == "step" and not self.step_mm:
            raise ValueError("position_unit=step needs step_mm")
        if self.solver == ADAPTIVE and self.prior_keys:
            raise ValueError(
                f"{ADAPTIVE} learns its own prior; drop {self.prior_keys[0]}, or name another solver"
            )
        return self

    @property
    def prior_keys(self) -> list[str]:
        """The options that are set and that only the solvers of `cs` read."""
        common = ("solver", "iterations", "tolerance", "time_budget_s", "seed")
        return [key for key in Options.model_fields if key not in common and getattr(self, key) is not None]

    @property
    def focuses(self) -> bool:
        return bool(self.depth_mm) or self.autofocus

    @property
    def steps_xy(self) -> tuple[float, float] | None:
        return (self.step_mm[0], self.step_mm[-1]) if self.step_mm else None
