"""What a solver is given beside the problem: its prior, its options and a place for its figures."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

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
    "tanh": (1.0, 0.008, 0.2),
    "hard": (1.0, 0.01, 0.3),
    "wiener": (0.7, 0.003, 0.05),
}
_FINAL_HARDNESS = 4.0
_CONTINUATION_STEPS, _SLOW_STEPS, _SIGNAL_STEPS = 16, 80, 600
_CONTINUATION_SHARE = 0.6
_STAGE_TOLERANCE = 0.03


@dataclass
class Run:
    """`settled` is False while a schedule is still moving; the tolerance applies only after that."""

    problem: Problem
    options: Options
    transform: Transform
    settled: bool = True
    schedule_progress: float = 0.0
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

    @property
    def change(self) -> float:
        """The largest relative change of the last three iterates, since adaptive steps vary widely."""
        return max(self.history["change"][-3:], default=math.inf)

    @property
    def progress(self) -> float:
        """The fraction of the iterations, or of the time budget, that is spent."""
        return max(len(self.history["change"]) / (self.options.iterations or 1), self._time_spent)

    def generator(self) -> np.random.Generator:
        return np.random.default_rng(self.choose("seed", 0))

    def sparsity(self, derived: int) -> int:
        """How many coefficients to keep."""
        wanted = self.options.sparsity or max(derived, 1)
        count = max(round(wanted * self.problem.adjoint_data.size if wanted < 1 else wanted), 1)
        self.parameters["sparsity"] = count
        return count

    def usual_weight(self, shrinkage: str) -> float:
        """The threshold that suits this rule and the data's noise, as a fraction of the bright level."""
        per_noise, least, _ = _THRESHOLDS[shrinkage]
        return float((least**2 + (per_noise * self.problem.relative_noise) ** 2) ** 0.5)

    def rule(self) -> Shrinkage:
        """The shrinkage rule of this iteration, for solvers that set their own thresholds."""
        hardening = min(len(self.history["change"]) / _CONTINUATION_STEPS, 1.0)
        return Shrinkage(self.choose("shrinkage", "soft"), _FINAL_HARDNESS**hardening)

    def stages(self, weight: float, lower: Callable[[float], float]) -> Iterator[float]:
        """Each iteration's threshold, in image units, under continuation in stages that end at `weight`.

        `lower` gives the next stage's threshold from this one's. A stage ends when the image hardly moves,
        or has had its share of the iterations.
        """
        scale, first = self.problem.scale, self._first_weight(self.options.shrinkage or "soft")
        current = first if self.choose("continuation", True) and 0 < weight < first else weight
        self.settled = False
        while current > weight:
            due = _CONTINUATION_SHARE * min(math.log(4 * first / current) / math.log(first / weight), 1)
            yield current * scale
            while self.progress < due and self.change > _STAGE_TOLERANCE * current:
                yield current * scale
            current = max(lower(current * scale) / scale, weight)
        while True:
            self.settled = self.change <= (self.options.tolerance or 0)
            yield weight * scale

    def schedule(self, slow: bool = False, first: float | None = None) -> Iterator[tuple[Shrinkage, float]]:
        """Each iteration's rule and threshold, in image units, for a gradient step of 1 / ‖A‖².

        Under continuation the threshold falls exponentially from `first`, a fraction of the bright level.
        It takes longer for a `slow` solver, one without momentum, and longest for a 1-D signal.
        """
        name = self.choose("shrinkage", "soft")
        weight, first = self.choose("weight", self.usual_weight(name)), first or self._first_weight(name)
        falls = self.choose("continuation", True) and 0 < weight < first
        longest = _SIGNAL_STEPS if self._is_signal else _SLOW_STEPS if slow else _CONTINUATION_STEPS
        steps = min(longest, _CONTINUATION_SHARE * (self.options.iterations or 1))
        iteration = 0
        while True:
            progress = min(max(iteration / steps, slow * self._time_spent / _CONTINUATION_SHARE), 1.0)
            self.settled = progress == 1 or not (falls or name == "tanh")
            threshold = weight * (first / weight) ** (1 - progress) if falls else weight
            self.schedule_progress = progress
            yield Shrinkage(name, _FINAL_HARDNESS**progress), threshold * self.problem.scale
            iteration += 1

    def shrink(self, x: Array, rule: Shrinkage, threshold: float, out: Array | None = None) -> Array:
        """Shrink in the transform, then apply the problem's constraints."""
        return self.problem.constrain(self.transform.shrink(x, rule, threshold, out))

    @property
    def _is_signal(self) -> bool:
        return len(self.problem.operator.shape) == 1

    @property
    def _time_spent(self) -> float:
        seconds = self.history["seconds"]
        return seconds[-1] / (self.options.time_budget_s or math.inf) if seconds else 0.0

    def _first_weight(self, shrinkage: str) -> float:
        return _THRESHOLDS[shrinkage][2] * (4 if self._is_signal else 1)
