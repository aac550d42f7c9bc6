"""ℓ1 solvers that take Barzilai-Borwein steps, under continuation."""

from collections import deque
from collections.abc import Iterator
from itertools import islice

import numpy as np

from recon_server.cs.arrays import Array, inner
from recon_server.cs.fit import Fit, conjugate_gradients, l1_rise, weighted_sum
from recon_server.cs.problem import Problem
from recon_server.cs.run import Run
from recon_server.cs.shrinkage import Shrinkage
from recon_server.cs.transforms import Identity

_LONGEST_STEP = 1e3  # in units of 1 / ‖A‖²; in the null space a Barzilai-Borwein step has no bound
_SUFFICIENT = 1e-3  # of the decrease that a line search asks for
_REMEMBERED_COSTS, _ZETA = 5, 0.2  # SpaRSA's M, and the ζ by which its threshold follows the gradient
_DEBIAS_SHARE = 0.1  # of the iterations, kept back for debiasing
_DEBIAS_REDUCTION = 1e-2  # of the gradient; going further would fit the noise
_FORGETTING = 0.85  # Zhang and Hager's η
_SUBSPACE_STEPS = 10  # of conjugate gradients on the support, and of shrinkage between two such solves
_STEADY_SUPPORT = 0.02  # the share of the non-zeros that may still come or go


def sparsa(problem: Problem, run: Run) -> Iterator[Array]:
    """Separable approximation (Wright, Nowak and Figueiredo 2009), with its adaptive continuation.

    A step is halved until the cost falls below the worst of the last five.
    """
    fit, step = Fit(problem, Identity()), 1.0
    recent = deque([(fit.value, run.transform.penalty(fit.z))], _REMEMBERED_COSTS)

    def lower(threshold: float) -> float:
        return _ZETA * min(float(run.transform.magnitudes(fit.gradient).max(initial=0)), 2 * threshold)

    for threshold in run.stages(run.choose("weight", run.usual_weight(run.rule().name)), lower):
        rule, worst = run.rule(), max(value + threshold * penalty for value, penalty in recent)
        while True:
            x = run.shrink(fit.z - step * fit.gradient, rule, rule.threshold_for(step, threshold))
            line, penalty = fit.line(x - fit.z), run.transform.penalty(x)
            margin = inner(line.direction, line.direction) / step
            cost = fit.value + line.rise() + threshold * penalty
            # A step within the curvature descends under any rule, even one whose cost is not known.
            safe = step <= 1 or line.curvature <= margin
            if safe or (rule.name == "soft" and cost <= worst - _SUFFICIENT * margin):
                break
            step = max(step / 2, 1.0)
        fit.move(line)
        recent.append((fit.value, penalty))
        step = line.barzilai_borwein(_LONGEST_STEP)
        run.record(residual=fit.residual)
        yield x


def gpsr(problem: Problem, run: Run) -> Iterator[Array]:
    """Gradient projection (Figueiredo, Nowak and Wright 2007, monotone GPSR-BB), then debiasing.

    The paper's z = u - v with u, v ≥ 0 is written as the cone |z| ≤ t, t = u + v, which also holds
    for complex z.
    """
    fit, step = Fit(problem, run.transform), 1.0
    debiases = run.choose("debias", True)
    for threshold in run.stages(_weight(problem, run), lambda threshold: threshold / 2):
        weights, size = threshold * run.transform.weights, np.abs(fit.z)
        z, bound = _onto_cone(fit.z - step * fit.gradient, size - step * weights)
        line, bound_move = fit.line(z - fit.z), bound - size
        slope = line.slope + weighted_sum(bound_move, weights)
        fit.move(line, min(max(-slope / line.curvature, 0), 1) if line.curvature > 0 else 1)
        if line.curvature > 0:
            travelled = inner(line.direction, line.direction) + inner(bound_move, bound_move)
            step = min(travelled / line.curvature, _LONGEST_STEP)
        run.record(residual=fit.residual)
        converged, run.settled = run.settled, run.settled and not debiases
        yield fit.image()
        if debiases and (converged or run.progress >= 1 - _DEBIAS_SHARE):
            break
    active = Shrinkage()(fit.z - fit.gradient, weights) != 0
    # With more unknowns than measurements, least squares has no single answer.
    run.parameters["debias"] = bool(active.sum() <= np.count_nonzero(problem.data))
    if run.parameters["debias"]:
        fit.move(fit.line(-fit.z * ~active))
        residual = -fit.gradient * active
        for move in conjugate_gradients(lambda d: fit.hessian(d) * active, residual, _DEBIAS_REDUCTION):
            fit.z = fit.z + move
            fit.value -= 0.5 * inner(move, residual - fit.gradient)
            fit.gradient = -residual
            run.record(residual=fit.residual)
            yield fit.image()


def _onto_cone(z: Array, bound: Array) -> tuple[Array, Array]:
    """The nearest pair with |z| ≤ bound."""
    size = np.abs(z)
    bound = np.maximum(np.maximum(bound, (size + bound) / 2), 0)
    return z * (np.minimum(bound, size) / np.where(size > 0, size, 1)), bound


def fpc_as(problem: Problem, run: Run) -> Iterator[Array]:
    """Fixed-point continuation with an active set (Wen, Yin, Goldfarb and Zhang 2010).

    Shrinkage with a non-monotone line search finds the support. Once that holds still, conjugate
    gradients solve the smooth problem on it.
    """
    fit, step, soft = Fit(problem, run.transform), 1.0, Shrinkage()
    slack, memory, waited = 0.0, 1.0, 0  # slack: Zhang and Hager's mean of past costs, less the present one
    for threshold in run.stages(_weight(problem, run), lambda threshold: threshold / 2):
        weights = threshold * run.transform.weights
        shrunk = soft(fit.z - step * fit.gradient, step * weights)
        switched = np.count_nonzero((shrunk == 0) != (fit.z == 0))
        line, length = fit.line(shrunk - fit.z), 1.0
        penalty_rise = l1_rise(fit.z, line.direction, weights)
        rise, promised = line.rise() + penalty_rise, line.slope + penalty_rise
        while rise > slack + _SUFFICIENT * length * promised and length * step > 1:
            length /= 2
            rise = line.rise(length) + l1_rise(fit.z, length * line.direction, weights)
        fit.move(line, length)
        step, waited = line.barzilai_borwein(_LONGEST_STEP), waited + 1
        holds_still = length == 1 and switched <= _STEADY_SUPPORT * np.count_nonzero(shrunk)
        if holds_still and waited >= _SUBSPACE_STEPS:
            rise, waited = rise + _solve_on_support(fit, weights), 0
        slack = max(slack - rise, 0) * _FORGETTING * memory / (_FORGETTING * memory + 1)
        memory = _FORGETTING * memory + 1
        run.record(residual=fit.residual, subspace=waited == 0)
        yield fit.image()


def _solve_on_support(fit: Fit, weights: float | Array) -> float:
    """Improve the magnitudes of the non-zero coefficients, keeping their signs. Returns the cost's rise."""
    size = np.abs(fit.z)
    signs = fit.z / np.where(size > 0, size, 1)

    def along(z: Array) -> Array:
        components: Array = (signs.conj() * z).real
        return components

    residual = -along(fit.gradient) - weights * (size > 0).astype(size.dtype)
    moves = conjugate_gradients(lambda d: along(fit.hessian(signs * d)), residual, 1e-3)
    growth = sum(islice(moves, _SUBSPACE_STEPS), np.zeros_like(size))
    for length in (1.0, 0.25):
        line = fit.line(np.where(size + length * growth > 0, length * growth * signs, -fit.z))
        rise = line.rise() + l1_rise(fit.z, line.direction, weights)
        if rise < 0:
            fit.move(line)
            return rise
    return 0.0


def _weight(problem: Problem, run: Run) -> float:
    """As a fraction of the bright level; `tau` gives it as Dogandžić does, τ = 10ᵃ ‖Hᴴy‖∞."""
    largest = float(np.abs(run.transform.forward(problem.adjoint_data)).max()) or 1.0
    per_tau = largest / problem.lipschitz / problem.scale
    tau = run.options.tau if run.options.given("weight") is None else None
    weight: float = tau * per_tau if tau else run.choose("weight", run.usual_weight("soft"))
    run.parameters |= {"weight": weight, "tau": weight / per_tau}
    return weight
