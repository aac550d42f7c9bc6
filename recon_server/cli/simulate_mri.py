from typing import Annotated

import typer

from recon_server.cli.options import Assignments, ProtocolName
from recon_server.cli.simulate_target import Destination, Pace, Seed, Url, emit

app = typer.Typer()


@app.command()
def mri(
    output: Destination = None,
    to: Url = None,
    size: Annotated[int, typer.Option(min=16, help="Pixels along each side.")] = 256,
    coils: Annotated[int, typer.Option(min=1)] = 8,
    slices: Annotated[int, typer.Option(min=1)] = 1,
    acceleration: Annotated[float, typer.Option("--acceleration", "-R", min=1)] = 4,
    sampling: Annotated[str, typer.Option(help="variable-density or regular.")] = "variable-density",
    noise: Annotated[
        float, typer.Option(min=0, help="Per coil, as a fraction of the brightest tissue.")
    ] = 0.01,
    seed: Seed = 0,
    pace: Pace = 1,
    protocol: ProtocolName = "auto",
    assignments: Assignments = None,
) -> None:
    """An undersampled multi-coil Cartesian scan of the Shepp-Logan phantom."""
    from recon_server.simulators.mri import simulate_mri

    simulation = simulate_mri(
        size=size,
        coils=coils,
        slices=slices,
        acceleration=acceleration,
        sampling=sampling,
        noise=noise,
        seed=seed,
    )
    emit(simulation, output, to, pace, protocol, assignments)
