"""The default threshold of each shrinkage rule, as a fraction of the image's bright level.

The right threshold follows whatever the prior has to remove. That is noise, and also aliasing, which is there
even without noise. They are independent, so they add in squares.

`benchmarks/thresholds.py` halves and doubles each of these numbers on the two brains and a low-noise phantom,
and docs/results/mri.md has what that costs. Nothing but those scans has been used to check them.
"""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Thresholds:
    per_noise: float
    """The final threshold over the noise's standard deviation, where noise outweighs aliasing."""
    noiseless: float
    """The final threshold where there is no noise."""
    first: float
    """Where continuation starts: high enough to remove the first image's aliasing at once."""

    def final(self, noise: float) -> float:
        return float((self.noiseless**2 + (self.per_noise * noise) ** 2) ** 0.5)


# Soft thresholding takes its threshold off every coefficient at every iteration, so it needs the least.
# The nearer a rule comes to leaving large coefficients alone, the higher it can cut.
THRESHOLDS = {
    "soft": Thresholds(per_noise=0.12, noiseless=0.001, first=0.04),
    "garrote": Thresholds(per_noise=0.5, noiseless=0.005, first=0.15),
    "wiener": Thresholds(per_noise=0.7, noiseless=0.003, first=0.05),
    "tanh": Thresholds(per_noise=1.0, noiseless=0.008, first=0.2),
    "hard": Thresholds(per_noise=1.0, noiseless=0.01, first=0.3),
}
