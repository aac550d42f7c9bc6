from collections.abc import Mapping
from typing import Any, ClassVar, Literal, Self

from pydantic import Field

from recon_server.core.settings import Settings

TEMPORAL_TRANSFORMS = ("spatiotemporal", "temporal-fft", "temporal-tv")


class MriSettings(Settings):
    own_transforms: ClassVar[tuple[str, ...]] = TEMPORAL_TRANSFORMS
    local_keys: ClassVar[tuple[str, ...]] = ("support", "sequence", "trajectory_file")

    whiten: bool = Field(True, description="decorrelate the coils with the noise scan, if there is one")
    coils: int | None = Field(None, ge=1, description="virtual coils to keep")
    maps: Literal["auto", "none"] = Field("auto", description="none reconstructs each coil on its own")
    map_sets: int | None = Field(None, ge=1, le=2, description="2 where the object folds over")
    frames: Literal["joint", "sequential", "independent"] = Field(
        "joint", description="solve a slice's frames together, each from the one before, or each alone"
    )
    contrasts: Literal["joint", "independent"] = Field(
        "joint", description="solve a slice's undersampled echoes and sets together, or each alone"
    )
    phase_images: bool = Field(False, description="add a phase series to each magnitude series")
    snr_units: bool = Field(
        False, description="a linear reconstruction in units of the noise, with a g-factor series"
    )
    correct_shading: bool = Field(
        False, description="even out the coils' shading, by a body-coil survey or else a smooth estimate"
    )
    refine: bool = Field(
        False, description="follow a single frame's solve with a slow pass over similar patches"
    )
    partial_fourier: bool = Field(True, description="fill the missing side of k-space from the other")
    support: str | None = Field(None, description="a .npy or image file that is non-zero on the object")
    kspace_sign: Literal["auto", "usual", "opposite"] = Field(
        "auto", description="opposite is Siemens'; auto goes by the vendor, unless flip is set"
    )
    flip: Literal["auto", "none", "x", "y", "z", "xy", "xz", "yz", "xyz"] = Field(
        "auto", description="reverse the pixels along readout (x), phase (y) or partitions (z); same geometry"
    )
    half_fov_shift: Literal["auto", "none", "x", "y", "xy"] = Field(
        "auto", description="axes along which every other sample is negated, which shifts the image by half"
    )
    tick_ms: float | None = Field(None, gt=0, description="the unit of the readouts' time stamps")
    trajectory: Literal["auto", "cartesian", "non-cartesian"] = Field(
        "auto", description="whether to use the readouts' trajectories"
    )
    trajectory_units: Literal["auto", "normalized", "radians", "fov", "per-metre"] = Field(
        "auto", description="the edge of k-space is at 0.5, at π, at N / 2, or in 1/m"
    )
    third_column: Literal["auto", "weight", "kz"] = Field("auto", description="of a trajectory")
    trajectory_file: str | None = Field(
        None, description="a .npy (readout, sample, xy or xyz) or BART .cfl trajectory for the readouts"
    )
    sequence: str | None = Field(None, description="the Pulseq .seq file that the scan was made with")
    measurement: int | None = Field(
        None, ge=1, description="which measurement of a Siemens .dat to read; by default the last"
    )
    spoke_angles: Literal["auto", "half-turn", "full-turn", "golden"] | float = Field(
        "auto", description="of a radial scan with no stored trajectory; a number is the step in degrees"
    )
    ghost_correction: Literal["auto", "navigators", "image", "none"] = Field(
        "auto", description="what EPI's odd and even lines are matched by; auto refines the navigators' fit"
    )
    delay_correction: bool = Field(True, description="estimate and correct a radial scan's gradient delays")
    grid_oversampling: float | None = Field(
        None, ge=1, le=2, description="solve a non-Cartesian scan on this many times the FOV"
    )
    axes: str | None = Field(
        None, description="a k-space array's axes, as in cyx: coil, slice, time, echo, z, y, x (readout)"
    )
    variable: str | None = Field(None, description="which array, or which MRD group, of a file to read")
    domain: Literal["auto", "kspace", "image"] = Field("auto", description="what a complex array holds")
    centre_line: int | None = Field(None, ge=0, description="the line counter at the centre of k-space")
    centre_sample: int | None = Field(None, ge=0, description="the sample at the centre of a readout")
    reference: Literal["auto", "embedded", "separate"] = Field(
        "auto", description="whether calibration lines are also lines of the image"
    )
    repeats: Literal["auto", "average", "first", "last"] = Field(
        "auto", description="readouts that share a line; auto averages those that agree within the noise"
    )
    outliers: Literal["mend", "keep"] = Field("mend", description="spikes, lost lines and broken channels")
    echo_train_correction: bool = Field(
        True, description="level a TSE's echoes by its phase-correction echoes"
    )
    pixel_mm: float = Field(1.0, gt=0, description="the pixel size of a k-space array that has no header")

    @classmethod
    def parse(cls, values: Mapping[str, Any]) -> Self:
        """Also takes a sum of transforms, as in "temporal-tv+ti-wavelet"."""
        names = str(values.get("transform")).lower().replace(" ", "").split("+")
        if len(names) == 1:
            return super().parse(values)
        parse_one = super().parse
        parts = [parse_one({**values, "transform": name}) for name in dict.fromkeys(names)]
        return parts[0].model_copy(update={"transform": "+".join(dict.fromkeys(names))})

    @property
    def wants_phase(self) -> bool:
        return self.phase_images or self.wants_complex

    @property
    def has_temporal_transform(self) -> bool:
        return any(name in TEMPORAL_TRANSFORMS for name in str(self.transform).split("+"))
