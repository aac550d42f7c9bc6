"""The table of solvers. A new solver is one generator function and one row."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from recon_server.cs.arrays import Array
from recon_server.cs.problem import Problem
from recon_server.cs.run import Run
from recon_server.cs.solvers import linear, proximal


@dataclass(frozen=True)
class Solver:
    """`iterate` yields each iterate, and may reuse its buffers; `solve` decides when to stop."""

    iterate: Callable[[Problem, Run], Iterator[Array]]
    summary: str
    sparse: bool = True
    defaults: Mapping[str, Any] = field(default_factory=dict)


SOLVERS: dict[str, Solver] = {
    "zero-filled": Solver(linear.zero_filled, "the direct linear image", sparse=False),
    "cg": Solver(linear.cg, "least squares by conjugate gradients", False, {"iterations": 30}),
    "ist": Solver(proximal.ist, "iterative shrinkage", defaults={"iterations": 300, "tolerance": 1e-4}),
    "fista": Solver(proximal.fista, "iterative shrinkage with momentum"),
}
