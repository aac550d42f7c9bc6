"""MRI's choices of prior and maps for one inverse problem."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from recon_server import cs
from recon_server.core.errors import ProtocolError
from recon_server.core.findings import Findings
from recon_server.cs.arrays import Array
from recon_server.cs.fourier import to_image
from recon_server.cs.transforms import TRANSFORMS, temporal
from recon_server.cs.transforms.contrasts import Contrasts
from recon_server.cs.transforms.oriented import OrientedWavelet
from recon_server.cs.transforms.patch_groups import PatchGroups
from recon_server.cs.transforms.spatiotemporal import Spatiotemporal
from recon_server.mri.reconstruction import espirit
from recon_server.mri.reconstruction.formed import Solved
from recon_server.mri.reconstruction.kspace import resized
from recon_server.mri.reconstruction.noise_units import linear_image
from recon_server.mri.reconstruction.result_check import Fit, fit_of_solution, with_ghosts
from recon_server.mri.settings import MriSettings

_TEMPORAL: dict[str, Callable[[tuple[int, ...]], cs.Transform]] = {
    "spatiotemporal": Spatiotemporal,
    "temporal-fft": temporal.TemporalFourier,
    "temporal-tv": temporal.TemporalVariation,
}
_TOLERANCE = 3e-4  # where steps are small, as fista's are
# In units of 1 / ‖A‖². The extra 15 % gives a faint lesion a point of contrast; noisy scans lose 0.05 dB.
_LAST_STEP = 1.15
# Maps from a mix of moving frames err, which acts like more noise. Chosen on a heart at R 3.
_NOISE_OF_MIXED_TIMES = 2.2
_FITTING_STEPS = 10
_REFINEMENT: dict[str, Any] = {"shrinkage": "wiener", "continuation": False, "iterations": 24}


@dataclass(frozen=True)
class Task:
    """`model` makes the problem from maps and a choice of coils. `centre` calibrates: k-space (coil, ky, kx),
    or several such of different contrast. `maps`, where they are known already, take its place.

    `own_centre` is the image's, where `centre` is another scan's. `previous` is the frame before.
    The object can fold over only along `phase_axes`. The frames are `contrasts`, or else times.
    `variances` is the noise of each sample, where it is not the same for all. `mixes_times` says that
    `centre` was pooled from this frame's neighbours, and shows nearly its image, with ghosts of what moved.
    """

    shape: tuple[int, int]
    frames: int
    coils: int
    model: Callable[[Array, slice], cs.Problem]
    centre: Array | None
    own_centre: Array | None = None
    previous: Array | None = None
    phase_axes: tuple[int, ...] = (0, 1)
    maps: Array | None = None
    contrasts: bool = False
    variances: Array | None = None
    has_gaps: bool = True
    mixes_times: bool = False

    @property
    def image_centre(self) -> Array | None:
        centre = self.centre if self.own_centre is None else self.own_centre
        return centre if centre is None or centre.ndim == 3 else centre[0]


def solve(task: Task, settings: MriSettings, cancelled: Callable[[], bool], findings: Findings) -> Solved:
    """With coil maps where the centre can calibrate them, and else coil by coil."""
    maps = coil_maps(task, settings, findings)
    if settings.snr_units:
        solved = _linear(task, maps, cancelled)
    elif maps is None:
        solved = _coil_by_coil(task, settings, cancelled)
    else:
        solved = _with_maps(task, maps, settings, cancelled)
    if maps is not None and settings.wants_phase:
        return replace(solved, maps=maps.reshape(-1, *maps.shape[-3:]))
    return solved


def coil_maps(task: Task, settings: MriSettings, findings: Findings) -> Array | None:
    """([set,] coil, y, x), or None where each coil must be solved on its own."""
    if task.maps is not None or task.coils == 1 or settings.maps != "auto":
        return task.maps
    if task.centre is None:
        findings.warn(
            f"there are not {espirit.LEAST_LINES} adjacent central lines to calibrate the coils from, "
            "so each coil was reconstructed on its own; aliasing may remain"
        )
        return None
    sets = settings.map_sets if task.phase_axes else 1
    whole_field = settings.snr_units and not task.has_gaps  # where leaving out the air gains nothing
    return espirit.espirit_maps(
        task.centre,
        task.shape,
        task.own_centre,
        sets,
        task.phase_axes,
        whole_field,
        steady=settings.snr_units,
    )


def _with_maps(task: Task, maps: Array, settings: MriSettings, cancelled: Callable[[], bool]) -> Solved:
    problem, start = task.model(maps, slice(None)), task.previous
    if task.mixes_times and problem.noise:
        problem.noise *= _NOISE_OF_MIXED_TIMES
    if (
        task.mixes_times
        and task.centre is not None
        and (start is None or start.size != maps.size // task.coils)
    ):
        # Evenly spaced lines alias at full strength, which a solver is slow to undo from nothing.
        coil_images = to_image(resized(resized(task.centre, task.shape[0], -2), task.shape[1], -1))
        start = np.sum(maps.conj() * coil_images, axis=-3)
    result, fit = _solve(task, problem, start, settings, cancelled)
    images = result.image.reshape(task.frames, -1, *task.shape).swapaxes(0, 1)
    if len(images) > 1 and not (settings.map_sets or task.mixes_times):
        fit = with_ghosts(fit, images, task.phase_axes)
    method = result.parameters | _said_of(maps)
    return Solved(images, method, result.history, fit)


def _coil_by_coil(task: Task, settings: MriSettings, cancelled: Callable[[], bool]) -> Solved:
    """Each coil's only map is its image's smooth phase, which is put back afterwards."""
    own = task.image_centre
    smooth = np.ones((task.coils, *task.shape)) if own is None else espirit.low_resolution(own, task.shape)
    images, total = np.empty((task.coils, task.frames, *task.shape), np.complex64), Fit()
    is_alike = task.previous is not None and task.previous.shape == images.shape
    for coil, phase in enumerate(np.exp(1j * np.angle(smooth))):
        previous = task.previous[coil] * phase.conj() if task.previous is not None and is_alike else None
        problem = task.model(phase[None], slice(coil, coil + 1))
        result, fit = _solve(task, problem, previous, settings, cancelled)
        images[coil], total = result.image * phase, total + fit
    return Solved(images, result.parameters | _said_of(None), result.history, total)


def _linear(task: Task, maps: Array | None, cancelled: Callable[[], bool]) -> Solved:
    """With no prior, so that the noise of each pixel can be known."""
    method = {"solver": "linear"} | _said_of(maps)
    if maps is not None:
        problem = task.model(maps, slice(None))
        images, noise = linear_image(problem, maps, task.frames, task.variances, cancelled)
        image = np.ascontiguousarray(images.swapaxes(0, 1)).reshape(problem.operator.shape)
        fit = fit_of_solution(problem, image, problem.gradient(image))
        return Solved(images, method, fit=fit, noise=noise)
    uniform = np.ones((1, *task.shape), np.complex64)
    problems = (task.model(uniform, slice(coil, coil + 1)) for coil in range(task.coils))
    coils = [linear_image(problem, uniform, task.frames, task.variances, cancelled) for problem in problems]
    return Solved(np.concatenate([image for image, _ in coils]), method, noise=coils[0][1])


def _said_of(maps: Array | None) -> dict[str, Any]:
    if maps is None:
        return {"maps": "none"}
    return {"maps": "espirit"} | ({"map_sets": len(maps)} if maps.ndim == 4 and len(maps) > 1 else {})


def _solve(
    task: Task,
    problem: cs.Problem,
    previous: Array | None,
    settings: MriSettings,
    cancelled: Callable[[], bool],
) -> tuple[cs.Result, Fit]:
    shape, options = problem.operator.shape, _with_prior(settings, task)
    prior = Contrasts(shape, OrientedWavelet(shape)) if task.contrasts else _own_transform(shape, options)
    if task.contrasts:  # their mean is like none of them
        problem.start = None
    if previous is not None and previous.size == np.prod(shape):
        problem.start, options = previous.reshape(shape), options.with_defaults(continuation=False)
    result = cs.solve(problem, options, transform=prior, cancelled=cancelled)
    if options.refine and task.frames == 1 and not cancelled():
        result = _refined(problem, result, options, cancelled)
    gradient = problem.gradient(result.image)
    fit = fit_of_solution(problem, result.image, gradient)
    if fit.is_poor and any(settings.given(key) not in (None, "auto") for key in cs.Options.model_fields):
        fit = _best_fit(problem, result.image)
    if settings.solver == "auto":
        # Ending on a data step gives faint, small features back the contrast that the last shrinkage took.
        gradient *= -(_LAST_STEP if task.frames == 1 else 1) / problem.lipschitz
        result = replace(result, image=problem.constrain(np.add(result.image, gradient, out=gradient)))
    return result, fit


def _best_fit(problem: cs.Problem, image: Array) -> Fit:
    """A user's heavy weight or early stop leaves a residual that says nothing against the data."""
    image = cs.solve(replace(problem, start=image), solver="cg", weight=0, iterations=_FITTING_STEPS).image
    return fit_of_solution(problem, image, problem.gradient(image))


def _with_prior(options: MriSettings, task: Task) -> MriSettings:
    """The transform, shrinkage and tolerance that suit the frames, where the user has set none."""
    frames = task.frames
    if task.contrasts:
        options = options.with_defaults(transform="contrasts")
    if task.contrasts or task.mixes_times:  # both go on gaining where a single image has settled
        options = options.with_defaults(tolerance=_TOLERANCE)
    if frames > 1 and cs.SOLVERS.get(options.solver, cs.SOLVERS["fista"]).sparse:
        options = options.with_defaults(
            transform="spatiotemporal" if options.solver == "auto" else "temporal-fft"
        )
    if frames == 1 and options.has_temporal_transform:
        raise ProtocolError(f"the transform {options.transform} needs several frames that are solved jointly")
    if options.solver != "auto":
        return options
    options = options.with_defaults(transform="ti-wavelet" if options.wavelet else "oriented-wavelet")
    if options.transform in ("oriented-wavelet", "spatiotemporal", "contrasts"):
        return options.model_copy(update={"solver": "inertial"}).with_defaults(shrinkage="wiener")
    if options.transform == "ti-wavelet":
        return options.with_defaults(shrinkage="wiener", tolerance=_TOLERANCE)
    return options


def _refined(
    problem: cs.Problem, first: cs.Result, options: MriSettings, cancelled: Callable[[], bool]
) -> cs.Result:
    """A second solve, whose prior is the groups of similar patches in the first."""
    problem.start, groups = first.image, PatchGroups(first.image)
    second = cs.solve(problem, transform=groups, cancelled=cancelled, weight=options.weight, **_REFINEMENT)
    return replace(first, image=second.image, parameters=first.parameters | {"refined": second.iterations})


def _own_transform(shape: tuple[int, ...], options: MriSettings) -> cs.Transform | None:
    names = str(options.transform).split("+")
    if len(names) == 1 and names[0] not in _TEMPORAL:
        return None
    parts = [
        _TEMPORAL[name](shape) if name in _TEMPORAL else TRANSFORMS[name](shape, options) for name in names
    ]
    return parts[0] if len(parts) == 1 else temporal.Sum(shape, parts)
