"""Everything a user can set on a solver."""

from typing import Any, Self

from pydantic import BaseModel, ConfigDict, Field, field_validator


class Options(BaseModel):
    """None means: derive it from the data and the solver."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    solver: str = Field("auto", description="a name from `recon-server solvers`")
    transform: str | None = Field(None, description="the sparsifying transform")
    wavelet: str | None = Field(None, description="an orthogonal PyWavelets family: haar, db2, db4, sym8 ...")
    levels: int | None = Field(None, ge=1, le=6, description="wavelet levels")
    shrinkage: str | None = Field(None, description="soft, hard, garrote, tanh or wiener")
    weight: float | None = Field(
        None, ge=0, description="the threshold, as a fraction of the image's bright level (99th percentile)"
    )
    continuation: bool | None = Field(None, description="lower the threshold exponentially to `weight`")
    iterations: int | None = Field(None, ge=1, description="the most iterations")
    tolerance: float | None = Field(None, ge=0, description="stop when the relative change falls below this")
    time_budget_s: float | None = Field(None, gt=0, description="stop after this long on one image")

    @field_validator("wavelet")
    @classmethod
    def _is_orthogonal(cls, name: str | None) -> str | None:
        if name not in (None, "haar"):
            import pywt

            if name not in pywt.wavelist(kind="discrete") or not pywt.Wavelet(name).orthogonal:
                raise ValueError("not an orthogonal PyWavelets family, such as haar, db2, db4 or sym8")
        return name

    def with_defaults(self, **defaults: Any) -> Self:
        """A copy in which the options that are still None take these values."""
        return self.model_copy(update={k: v for k, v in defaults.items() if getattr(self, k) is None})
