"""Runs any solver: defaults, stopping, cancellation and the convergence history."""

import difflib
import math
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from recon_server.cs.arrays import Array, reals
from recon_server.cs.errors import Diverged, OptionError
from recon_server.cs.kernels import vectors
from recon_server.cs.options import Options
from recon_server.cs.problem import Problem
from recon_server.cs.run import Run
from recon_server.cs.shrinkage import SHRINKAGES
from recon_server.cs.solvers import SOLVERS
from recon_server.cs.transforms import TRANSFORMS, Identity, Transform


@dataclass(frozen=True)
class Result:
    """`stopped` is "converged", "iterations", "time" or "cancelled".

    `parameters` holds every value that was used, given or derived. `history` has one entry an iteration
    under "change" (relative) and "seconds", and whatever the solver records.
    """

    image: Array
    stopped: str
    parameters: dict[str, Any]
    history: dict[str, list[float]]

    @property
    def iterations(self) -> int:
        return len(self.history["change"])


def check(options: Options, *, solvers: Collection[str] = (), transforms: Collection[str] = ()) -> None:
    """Refuse options that cannot run. `solvers` and `transforms` are further names that the caller knows."""
    _check_name("solver", options.solver, ["auto", *SOLVERS, *solvers])
    _check_name("transform", options.transform, [*TRANSFORMS, *transforms])
    _check_name("shrinkage", options.shrinkage, SHRINKAGES)


def _check_name(kind: str, name: str | None, known: Collection[str]) -> None:
    if name is not None and name not in known:
        close = difflib.get_close_matches(name.lower(), known, 1)
        hint = f"did you mean {close[0]!r}? " if close else ""
        raise OptionError(f"unknown {kind} {name[:60]!r}; {hint}known: {', '.join(known)}")


def solve(
    problem: Problem,
    options: Options | None = None,
    *,
    transform: Transform | str | None = None,
    cancelled: Callable[[], bool] | None = None,
    observe: Callable[[int, Array], None] | None = None,
    **settings: Any,
) -> Result:
    """Solve `problem`; `settings` are `Options` given as keywords.

    `transform` is a name, or a ready transform to use in place of the one that `options` names.
    `observe(iteration, x)` sees each iterate, and must copy what it keeps.
    """
    if settings or options is None:
        given = options.model_dump(include=set(Options.model_fields)) if options else {}
        options = Options(**(given | settings))
    if isinstance(transform, str):
        options, transform = options.model_copy(update={"transform": transform}), None
    check(options, transforms=[options.transform or ""] if transform else ())
    name = "fista" if options.solver == "auto" else options.solver
    solver, shape = SOLVERS[name], problem.operator.shape
    options = options.with_defaults(**solver.defaults).with_defaults(
        iterations=100, tolerance=5e-4, transform="identity" if len(shape) == 1 else "ti-wavelet"
    )
    run = Run(problem, options, transform or Identity(), parameters={"solver": name})
    if solver.sparse:
        run.parameters["transform"] = options.transform
        run.transform = transform or TRANSFORMS[str(options.transform)](shape, options)
        run.parameters |= options.model_dump(include={"wavelet", "levels"}, exclude_none=True)

    image, stopped, started = np.zeros(shape, problem.operator.dtype), "converged", time.perf_counter()
    for iteration, x in enumerate(solver.iterate(problem, run), 1):
        x = np.ascontiguousarray(x, image.dtype)
        change = vectors.replace_and_compare(reals(x), reals(image), problem.scale)
        if not math.isfinite(change):
            raise Diverged(f"{name} diverged at iteration {iteration}")
        seconds = time.perf_counter() - started
        run.record(change=change, seconds=seconds)
        if observe:
            observe(iteration, image)
        if run.settled and change <= (options.tolerance or 0):
            break
        limits = {
            "cancelled": cancelled is not None and cancelled(),
            "iterations": iteration == options.iterations,
            "time": seconds >= (options.time_budget_s or math.inf),
        }
        if any(limits.values()):
            stopped = next(reason for reason, reached in limits.items() if reached)
            break
    run.parameters["iterations"] = len(run.history["change"])
    return Result(image, stopped, run.parameters, dict(run.history))
