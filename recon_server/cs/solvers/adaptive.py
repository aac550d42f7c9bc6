"""The methods of Datta and Paul 2024: smooth ℓ0, and continuation that the coefficients steer.

Both adaptive rules take the parameter p at which ‖sparsifying update‖² / p peaks. They are inferred
from the paper's prose.
"""

from collections.abc import Callable, Iterator

import numpy as np

from recon_server.cs.arrays import Array
from recon_server.cs.problem import Problem
from recon_server.cs.run import Run

_STEPS_PER_SIGMA = 2  # the papers' inner iterations; few suffice while σ falls gently
_SIGMA_FACTOR = 0.8  # docs/reproduced.md sweeps it from 0.5 to 0.9
_FINAL_SIGMA = 0.75  # of the hard threshold: the Gaussian still takes 40 % off a coefficient of that size
_FALLING_SHARE = 0.7  # of the iterations; the rest converge at the final value
_CAUGHT_UP = 0.1  # the image's relative change, over the relative threshold
_MOST_SAMPLES = 50_000  # coefficients that a peak is sought from


def sl0(problem: Problem, run: Run) -> Iterator[Array]:
    """Smooth ℓ0 (Mohimani, Babaie-Zadeh and Jutten 2009), with σ falling by a constant factor."""
    first, least = _sigma_range(problem, run)
    in_time = (least / first) ** (_STEPS_PER_SIGMA / _FALLING_SHARE / (run.options.iterations or 1))
    factor = run.choose("sigma_factor", min(_SIGMA_FACTOR, in_time))
    return _smooth_l0(problem, run, first, lambda x, sigma: max(factor * sigma, least))


def acsl0(problem: Problem, run: Run) -> Iterator[Array]:
    """Smooth ℓ0 with σ at the peak of J(σ) = Σ |z|² exp(-|z|² / σ²) / σ, sought below the last σ."""
    first, least = _sigma_range(problem, run)

    def lower(x: Array, sigma: float) -> float:
        return min(_peak(_sl0_slope, run, x, least, sigma), _ceiling(run, least))

    return _smooth_l0(problem, run, first, lower)


def _sigma_range(problem: Problem, run: Run) -> tuple[float, float]:
    least = max(run.choose("weight", _FINAL_SIGMA * run.usual_weight("hard")), 1e-9) * problem.scale
    return _peak(_sl0_slope, run, problem.initial(), least, problem.scale), least


def _smooth_l0(
    problem: Problem, run: Run, sigma: float, lower: Callable[[Array, float], float]
) -> Iterator[Array]:
    """z ← z - z exp(-|z|² / 2σ²) on z = Ψ x, then the data is put back (Datta, Eqs. 9 and 10)."""
    x, transform = problem.initial(), run.transform
    penalised = np.asarray(transform.weights) > 0
    widths = np.where(penalised, transform.weights, 1).astype(x.real.dtype)
    step = (penalised / transform.squared_norm(x)).astype(x.real.dtype)
    run.settled = False
    while True:
        for _ in range(_STEPS_PER_SIGMA):
            z = transform.forward(x)
            size = np.minimum(np.abs(z) / (sigma * widths), 8)  # beyond which exp gives slow subnormals
            x = problem.consistent(x - transform.adjoint(z * (step * np.exp(-0.5 * size**2))))
            run.record(sigma=sigma / problem.scale)
            yield x
        sigma, last = lower(x, sigma), sigma
        run.settled = sigma == last


def aista(problem: Problem, run: Run) -> Iterator[Array]:
    """Iterative shrinkage with λ at the peak of Σ min(|z|, λ)² / λ, sought below the last λ."""
    x = problem.initial()
    least = max(run.choose("weight", run.usual_weight(run.rule().name)), 1e-9) * problem.scale
    threshold, descended = problem.scale, np.empty_like(x)
    while True:
        problem.descend(x, 1 / problem.lipschitz, descended)
        # Lowering λ before the image has caught up with it would freeze the aliasing in.
        if run.progress == 0 or run.change <= _CAUGHT_UP * threshold / problem.scale:
            threshold = _peak(_ista_slope, run, descended, least, threshold)
        threshold = min(threshold, _ceiling(run, least))
        run.settled = threshold == least
        run.record(weight=threshold / problem.scale)
        yield run.shrink(descended, run.rule(), threshold, x)


def _ceiling(run: Run, least: float) -> float:
    """A bound that brings the parameter down to `least` in time, however few iterations there are."""
    return float(least * max(run.problem.scale / least, 1) ** max(1 - run.progress / _FALLING_SHARE, 0))


def _sl0_slope(squares: Array) -> float:
    """dJ/dσ, from |z|² / σ²."""
    squares = np.minimum(squares, 60)
    return float(np.sum(squares * (2 * squares - 1) * np.exp(-squares)))


def _ista_slope(squares: Array) -> float:
    """The derivative of Σ min(|z|, λ)² / λ, from |z|² / λ²."""
    return float(np.sum(np.where(squares > 1, 1, -squares)))


def _peak(slope: Callable[[Array], float], run: Run, x: Array, least: float, most: float) -> float:
    """The peak for the coefficients still under `most`: a root of the slope, by Brent's method.

    The larger ones already count as signal. With them, the peak would stay at the strongest edges.
    """
    from scipy.optimize import brentq

    if most <= least:
        return least
    sizes = run.transform.magnitudes(x)
    squares = (sizes[:: sizes.size // _MOST_SAMPLES | 1] / most) ** 2
    squares = squares[squares < 1]

    def slope_at(fraction: float) -> float:
        return slope(squares / fraction**2)

    high = 1.0
    if slope_at(high) >= 0:
        return most
    while high * most > least:
        if slope_at(high / 2) > 0:
            return max(float(brentq(slope_at, high / 2, high, rtol=1e-3)) * most, least)
        high /= 2
    return least
