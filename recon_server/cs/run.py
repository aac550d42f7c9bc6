"""What a solver is given beside the problem: its prior, its options and a place for its figures."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from recon_server.cs.arrays import Array
from recon_server.cs.options import Options
from recon_server.cs.problem import Problem
from recon_server.cs.shrinkage import Shrinkage
from recon_server.cs.transforms import Transform

# rule: (threshold per unit of noise, least threshold, first threshold under continuation).
# The least threshold stands for the aliasing, which remains when there is no noise.
_THRESHOLDS = {
    "soft": (0.12, 0.001, 0.04),
    "garrote": (0.5, 0.005, 0.15),
    "tanh": (0.5, 0.005, 0.15),
    "hard": (1.0, 0.01, 0.3),
    "wiener": (0.7, 0.003, 0.05),
}
_FINAL_HARDNESS = 4.0
_CONTINUATION_STEPS = 16


@dataclass
class Run:
    """`settled` is False while a schedule is still moving; the tolerance applies only after that."""

    problem: Problem
    options: Options
    transform: Transform
    settled: bool = True
    parameters: dict[str, Any] = field(default_factory=dict)
    history: dict[str, list[float]] = field(default_factory=lambda: defaultdict(list))

    def record(self, **values: float) -> None:
        """Add this iteration's figures to the convergence history."""
        for name, value in values.items():
            self.history[name].append(float(value))

    def choose(self, name: str, derived: Any) -> Any:
        """The user's value of an option, or else the derived one; either way it is reported."""
        given = getattr(self.options, name)
        self.parameters[name] = derived if given is None else given
        return self.parameters[name]

    def schedule(self) -> Iterator[tuple[Shrinkage, float]]:
        """Each iteration's rule and threshold, in image units, for a gradient step of 1 / ‖A‖²."""
        name = self.choose("shrinkage", "soft")
        per_noise, least, first = _THRESHOLDS[name]
        weight = self.choose("weight", (least**2 + (per_noise * self.problem.relative_noise) ** 2) ** 0.5)
        falls = self.choose("continuation", True) and 0 < weight < first
        steps = min(_CONTINUATION_STEPS, 0.6 * (self.options.iterations or 1))
        iteration = 0
        while True:
            progress = min(iteration / steps, 1.0)
            self.settled = progress == 1 or not (falls or name == "tanh")
            threshold = weight * (first / weight) ** (1 - progress) if falls else weight
            yield Shrinkage(name, _FINAL_HARDNESS**progress), threshold * self.problem.scale
            iteration += 1

    def shrink(self, x: Array, rule: Shrinkage, threshold: float, out: Array | None = None) -> Array:
        """Shrink in the transform, then apply the problem's constraints."""
        return self.problem.constrain(self.transform.shrink(x, rule, threshold, out))
