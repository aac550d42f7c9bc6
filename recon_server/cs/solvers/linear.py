"""Solvers with no sparsity prior."""

from collections.abc import Iterator

import numpy as np

from recon_server.cs import spectrum
from recon_server.cs.arrays import Array, inner, norm
from recon_server.cs.problem import Problem
from recon_server.cs.run import Run

# Wiener's damping is (noise / signal)². The signal is the image's detail, taken as this share of its bright
# level.
_DETAIL = 0.25


def zero_filled(problem: Problem, run: Run) -> Iterator[Array]:
    """The model's direct linear image."""
    yield problem.constrain(np.array(problem.direct, problem.operator.dtype, order="C"))


def low_res(problem: Problem, run: Run) -> Iterator[Array]:
    """The direct image, cut to the centre of its spectrum, where the sampling has no gaps."""
    response = spectrum.response(problem)
    window = spectrum.full_centre(response, problem.coverage)
    run.parameters["bandwidth"] = float(window.mean())
    yield problem.constrain(spectrum.filtered(problem.direct, window, problem.operator.dtype))


def cg(problem: Problem, run: Run) -> Iterator[Array]:
    """Conjugate gradients (Hestenes and Stiefel 1952) on ‖A x - y‖² + weight ‖A‖² ‖x‖², in the support."""
    damping = run.choose("weight", (problem.relative_noise / _DETAIL) ** 2) * problem.lipschitz
    inside = True if problem.support is None else problem.support
    x = problem.initial()
    residual = -(problem.gradient(x) + damping * x) * inside / problem.scale
    direction, product, previous = np.zeros_like(x), np.empty_like(x), 1.0
    # A residual that is only rounding error points into the null space, where the step has no bound.
    rounding = 4 * float(np.finfo(x.dtype).eps) * norm(problem.adjoint_data) / problem.scale
    while True:
        search = problem.operator.precondition(residual) * inside
        current = inner(residual, search)
        direction *= current / previous
        direction += search
        problem.operator.normal(direction, product)
        product += damping * direction
        product *= inside
        curvature = inner(direction, product)
        if curvature <= 0 or current <= 0 or norm(residual) <= rounding:
            yield problem.constrain(x)
            return
        x += (current / curvature * problem.scale) * direction
        residual -= (current / curvature) * product
        previous = current
        yield problem.constrain(x.copy()) if problem.nonnegative else x
