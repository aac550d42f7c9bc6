"""Proximal methods for ½‖A x - y‖² + λ‖Ψ x‖₁, and their forms with other shrinkage rules."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from recon_server.cs.arrays import Array, norm, reals
from recon_server.cs.fit import conjugate_gradients
from recon_server.cs.kernels import vectors
from recon_server.cs.problem import Problem
from recon_server.cs.run import Run

# Rules other than soft have no convex objective, and full momentum makes them drift.
_NONCONVEX_MOMENTUM = 0.85
_ADMM_CG_STEPS = 3


def ist(problem: Problem, run: Run) -> Iterator[Array]:
    """Iterative shrinkage (Daubechies, Defrise and De Mol 2004)."""
    x = problem.initial()
    descended = np.empty_like(x)
    for rule, threshold in run.schedule(slow=True):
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


def admm(problem: Problem, run: Run) -> Iterator[Array]:
    """Alternating directions (Boyd et al. 2011) between a fitted image x and a sparse one v, held equal."""
    x = problem.initial()
    v, dual = x.copy(), np.zeros_like(x)
    gradient = problem.gradient(x) / problem.lipschitz
    # ρ over ‖A‖². It keeps the threshold of the v step near the size of the aliasing, whatever the weight.
    weight = run.choose("weight", run.usual_weight(run.rule().name))
    rho = run.parameters["rho"] = min(max(30 * weight, 0.02), 1.0)

    def curvature(direction: Array) -> Array:
        return problem.operator.normal(direction) / problem.lipschitz + rho * direction

    for rule, threshold in run.schedule():
        residual = rho * (v - dual - x) - gradient
        for move in islice(conjugate_gradients(curvature, residual), _ADMM_CG_STEPS):
            x += move
        gradient = rho * (v - dual - x) - residual
        v = run.shrink(x + dual, rule, rule.threshold_for(1 / rho, threshold))
        dual += x - v
        run.settled = run.settled and norm(x - v) <= 10 * (run.options.tolerance or 0) * norm(x)
        yield v
