"""Proximal gradient methods for ½‖A x - y‖² + λ‖Ψ x‖₁, and their forms with other shrinkage rules."""

from collections.abc import Iterator

import numpy as np

from recon_server.cs.arrays import Array, reals
from recon_server.cs.kernels import vectors
from recon_server.cs.problem import Problem
from recon_server.cs.run import Run

# Rules other than soft have no convex objective, and full momentum makes them drift.
_NONCONVEX_MOMENTUM = 0.85


def ist(problem: Problem, run: Run) -> Iterator[Array]:
    """Iterative shrinkage (Daubechies, Defrise and De Mol 2004)."""
    x = problem.initial()
    descended = np.empty_like(x)
    for rule, threshold in run.schedule():
        problem.descend(x, 1 / problem.lipschitz, descended)
        yield run.shrink(descended, rule, threshold, x)


def fista(problem: Problem, run: Run) -> Iterator[Array]:
    """Iterative shrinkage with Nesterov's momentum (Beck and Teboulle 2009)."""
    x = problem.initial()
    ahead, previous, descended = x.copy(), np.empty_like(x), np.empty_like(x)
    t = 1.0
    for rule, threshold in run.schedule():
        x, previous = previous, x
        problem.descend(ahead, 1 / problem.lipschitz, descended)
        yield run.shrink(descended, rule, threshold, x)
        t, last = (1 + (1 + 4 * t * t) ** 0.5) / 2, t
        momentum = min((last - 1) / t, 1.0 if rule.name == "soft" else _NONCONVEX_MOMENTUM)
        vectors.extrapolate(reals(x), reals(previous), momentum, reals(ahead))
