from typing import Annotated

import typer

from recon_server.cli.options import Assignments, ProtocolName
from recon_server.cli.simulate.target import Destination, Pace, Seed, Url, emit

app = typer.Typer()

Size = Annotated[int, typer.Option(min=16, help="Pixels along each side.")]
Count = Annotated[int, typer.Option(min=1)]
Acceleration = Annotated[float, typer.Option("--acceleration", "-R", min=1)]
Sampling = Annotated[str, typer.Option(help="variable-density, regular, k-t, poisson, radial or spiral.")]
Noise = Annotated[float, typer.Option(min=0, help="Per coil, as a fraction of the brightest tissue.")]


@app.command()
def mri(
    output: Destination = None,
    to: Url = None,
    phantom: Annotated[str, typer.Option(help="shepp-logan, brain or cardiac.")] = "shepp-logan",
    size: Size = 256,
    coils: Count = 8,
    slices: Count = 1,
    partitions: Annotated[int, typer.Option(min=1, help="More than 1 makes a 3-D scan.")] = 1,
    acceleration: Acceleration = 4,
    sampling: Sampling = "variable-density",
    noise: Noise = 0.01,
    seed: Seed = 0,
    pace: Pace = 1,
    protocol: ProtocolName = "auto",
    assignments: Assignments = None,
) -> None:
    """An undersampled multi-coil MRI scan of a still phantom."""
    from recon_server.simulators.mri import simulate_mri

    shared = {"size": size, "coils": coils, "slices": slices, "acceleration": acceleration, "noise": noise}
    simulation = simulate_mri(phantom=phantom, partitions=partitions, sampling=sampling, seed=seed, **shared)
    emit(simulation, output, to, pace, protocol, assignments)


@app.command()
def cine(
    output: Destination = None,
    to: Url = None,
    phases: Count = 24,
    ejection_fraction: Annotated[float, typer.Option(help="Of the left ventricle.")] = 0.6,
    breathing: Annotated[bool, typer.Option("--breathing", help="Breathe during the scan.")] = False,
    size: Size = 256,
    coils: Count = 8,
    slices: Count = 1,
    acceleration: Acceleration = 8,
    sampling: Sampling = "variable-density",
    noise: Noise = 0.01,
    seed: Seed = 0,
    pace: Pace = 1,
    protocol: ProtocolName = "auto",
    assignments: Assignments = None,
) -> None:
    """A cardiac cine MRI scan of a torso with a beating heart."""
    from recon_server.simulators.mri import simulate_cine

    shared = {"size": size, "coils": coils, "slices": slices, "acceleration": acceleration, "noise": noise}
    heart = {"phases": phases, "ejection_fraction": ejection_fraction, "breathing": breathing}
    emit(
        simulate_cine(sampling=sampling, seed=seed, **shared, **heart),
        output,
        to,
        pace,
        protocol,
        assignments,
    )
