"""MRI's choices of prior and maps for one inverse problem."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from recon_server import cs
from recon_server.core.errors import ProtocolError
from recon_server.cs.arrays import Array
from recon_server.cs.transforms import TRANSFORMS, temporal
from recon_server.cs.transforms.patch_groups import PatchGroups
from recon_server.cs.transforms.spatiotemporal import Spatiotemporal
from recon_server.mri.reconstruction import espirit
from recon_server.mri.settings import MriSettings

_TEMPORAL: dict[str, Callable[[tuple[int, ...]], cs.Transform]] = {
    "spatiotemporal": Spatiotemporal,
    "temporal-fft": temporal.TemporalFourier,
    "temporal-tv": temporal.TemporalVariation,
}
# Regular undersampling converges slowly, in small steps. A cine starts much nearer, from its time average.
_TOLERANCE, _JOINT_TOLERANCE = 3e-4, 1e-3
_REFINEMENT: dict[str, Any] = {"shrinkage": "wiener", "continuation": False, "iterations": 24}


@dataclass(frozen=True)
class Solved:
    """`images` is complex (component, frame, y, x); the components, coils or map sets, add in squares."""

    images: Array
    method: dict[str, Any]
    history: dict[str, list[float]]


@dataclass(frozen=True)
class Task:
    """`model` makes the problem from maps and a choice of coils. `centre` calibrates; both are k-space.

    `own_centre` is the image's, where `centre` is another scan's. `previous` is the frame before.
    The object can fold over only along `phase_axes`.
    """

    shape: tuple[int, int]
    frames: int
    coils: int
    model: Callable[[Array, slice], cs.Problem]
    centre: Array | None
    own_centre: Array | None = None
    previous: Array | None = None
    phase_axes: tuple[int, ...] = (0, 1)


def solve(task: Task, settings: MriSettings, cancelled: Callable[[], bool], warnings: list[str]) -> Solved:
    own = task.centre if task.own_centre is None else task.own_centre
    if task.coils > 1 and settings.maps == "auto":
        if task.centre is not None:
            sets = settings.map_sets if task.phase_axes else 1
            maps = espirit.espirit_maps(task.centre, task.shape, own, sets, task.phase_axes)
            result = _solve(task, task.model(maps, slice(None)), task.previous, settings, cancelled)
            images = result.image.reshape(task.frames, -1, *task.shape).swapaxes(0, 1)
            method = {"maps": "espirit"} | ({"map_sets": len(images)} if len(images) > 1 else {})
            return Solved(images, result.parameters | method, result.history)
        warnings.append(
            f"there are not {espirit.LEAST_LINES} adjacent central lines to calibrate the coils from, "
            "so each coil was reconstructed on its own; aliasing may remain"
        )
    smooth = np.ones((task.coils, *task.shape)) if own is None else espirit.low_resolution(own, task.shape)
    results = []
    for coil, phase in enumerate(np.exp(1j * np.angle(smooth))):
        previous = None if task.previous is None else task.previous[coil : coil + 1]
        problem = task.model(phase[None], slice(coil, coil + 1))
        results.append(_solve(task, problem, previous, settings, cancelled))
    images = np.stack([result.image.reshape(task.frames, *task.shape) for result in results])
    return Solved(images, results[0].parameters | {"maps": "none"}, results[0].history)


def _solve(
    task: Task,
    problem: cs.Problem,
    previous: Array | None,
    options: MriSettings,
    cancelled: Callable[[], bool],
) -> cs.Result:
    shape = problem.operator.shape
    if previous is not None and previous.size == np.prod(shape):
        problem.start, options = previous.reshape(shape), options.with_defaults(continuation=False)
    if task.frames > 1 and cs.SOLVERS.get(options.solver, cs.SOLVERS["fista"]).sparse:
        options = options.with_defaults(
            transform="spatiotemporal" if options.solver == "auto" else "temporal-fft"
        )
    if task.frames == 1 and options.has_temporal_transform:
        raise ProtocolError(f"the transform {options.transform} needs several frames that are solved jointly")
    if options.solver == "auto" and options.transform in (None, "ti-wavelet", "spatiotemporal"):
        tolerance = _JOINT_TOLERANCE if task.frames > 1 else _TOLERANCE
        options = options.with_defaults(shrinkage="wiener", tolerance=tolerance)
    result = cs.solve(problem, options, transform=_own_transform(shape, options), cancelled=cancelled)
    if options.refine and task.frames == 1 and not cancelled():
        problem.start, groups = result.image, PatchGroups(result.image)
        second = cs.solve(
            problem, transform=groups, cancelled=cancelled, weight=options.weight, **_REFINEMENT
        )
        result = replace(
            result, image=second.image, parameters=result.parameters | {"refined": second.iterations}
        )
    if options.solver == "auto":
        # Ending on a data step gives faint, small features back the contrast that the last shrinkage took.
        restored = problem.descend(result.image, 1 / problem.lipschitz, np.empty_like(result.image))
        result = replace(result, image=problem.constrain(restored))
    return result


def _own_transform(shape: tuple[int, ...], options: MriSettings) -> cs.Transform | None:
    names = str(options.transform).split("+")
    if len(names) == 1 and names[0] not in _TEMPORAL:
        return None
    parts = [
        _TEMPORAL[name](shape) if name in _TEMPORAL else TRANSFORMS[name](shape, options) for name in names
    ]
    return parts[0] if len(parts) == 1 else temporal.Sum(shape, parts)
