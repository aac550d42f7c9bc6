"""Least squares with at most r non-zero coefficients (Dogandžić, Gu and Qiu 2011)."""

from collections.abc import Iterator
from copy import copy

import numpy as np

from recon_server.cs.arrays import Array
from recon_server.cs.fit import Fit, Line
from recon_server.cs.problem import Problem
from recon_server.cs.run import Run
from recon_server.cs.shrinkage import keep_largest

_LONGEST_STEP = 64.0  # in units of 1 / ‖A‖²; it only ends the doubling where the residual is flat
_STEP_CUT = 0.9  # fine, since the paper asks for the largest step that does not raise the residual
# Bounds on the default sparsity. It takes about three measurements to place and size a coefficient,
# and more coefficients than a fifth of the pixels only fit noise.
_MEASUREMENTS_PER_COEFFICIENT, _PIXELS_PER_COEFFICIENT = 3, 5


def iht(problem: Problem, run: Run) -> Iterator[Array]:
    """Iterative hard thresholding, with about the largest step that does not raise the residual."""
    search = _Search(problem, run)
    while True:
        search.fit.move(search.next_line())
        yield search.report()


def dore(problem: Problem, run: Run) -> Iterator[Array]:
    """IHT, then two over-relaxations along the lines from the last two iterates; the better result stays."""
    search = _Search(problem, run)
    fit = search.fit
    last_move, last_product = np.zeros_like(fit.z), np.zeros_like(fit.z)
    while True:
        plain = search.next_line()
        fit.move(plain)
        relaxed = copy(fit)
        first = relaxed.line(plain.direction, plain.product)
        relaxed.move(first, first.lowest)
        reach = 1 + first.lowest
        second = relaxed.line(reach * plain.direction + last_move, reach * plain.product + last_product)
        further = fit.line(keep_largest(relaxed.z + second.lowest * second.direction, search.count) - fit.z)
        last_move, last_product = plain.direction, plain.product
        if further.rise() < 0:
            fit.move(further)
            last_move, last_product = last_move + further.direction, last_product + further.product
        yield search.report()


class _Search:
    """The IHT step. Its length doubles at first, and from then on only shrinks."""

    def __init__(self, problem: Problem, run: Run) -> None:
        self._run, self._step = run, 0.0
        z = run.transform.forward(problem.initial())
        significant = np.abs(z) > run.usual_weight("hard") * problem.scale * run.transform.weights
        pixels = problem.adjoint_data.size
        measurable = np.count_nonzero(problem.data) / _MEASUREMENTS_PER_COEFFICIENT
        most = min(measurable, pixels / _PIXELS_PER_COEFFICIENT) * z.size / pixels  # a frame has more of them
        self.count = run.sparsity(min(int(significant.sum()), int(most)))
        self.fit = Fit(problem, run.transform, keep_largest(z, self.count))

    def _line(self) -> Line:
        return self.fit.line(
            keep_largest(self.fit.z - self._step * self.fit.gradient, self.count) - self.fit.z
        )

    def next_line(self) -> Line:
        is_first, self._step = not self._step, self._step or 1.0
        line = self._line()
        while is_first and line.rise() < 0 and self._step < _LONGEST_STEP:
            self._step *= 2
            line = self._line()
        while line.rise() > 0 and self._step > 1:  # a step of 1 is always safe
            self._step = max(_STEP_CUT * self._step, 1.0)
            line = self._line()
        return line

    def report(self) -> Array:
        self._run.record(residual=self.fit.residual, step=self._step)
        return self.fit.image()
