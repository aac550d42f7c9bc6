from typing import Annotated

import typer

from recon_server.cli.options import Assignments, ProtocolName
from recon_server.cli.simulate.target import Destination, Pace, Seed, Url, emit

app = typer.Typer()


@app.command()
def ct(
    output: Destination = None,
    to: Url = None,
    size: Annotated[int, typer.Option(min=16, help="Detector columns, and pixels along each side.")] = 256,
    views: Annotated[int, typer.Option(min=2)] = 45,
    arc: Annotated[float, typer.Option(help="Degrees covered; under 180 is a limited-angle scan.")] = 180,
    slices: Annotated[int, typer.Option(min=1, help="Detector rows.")] = 1,
    photons: Annotated[float, typer.Option(min=0, help="Counts in a pixel in air; 0 is no noise.")] = 1e5,
    axis_offset: Annotated[float, typer.Option(help="Columns from the detector's middle to the axis.")] = 0,
    rings: Annotated[float, typer.Option(min=0, help="The pixels' drift in gain, such as 0.01.")] = 0,
    fan: Annotated[bool, typer.Option("--fan", help="A fan beam, not a parallel one.")] = False,
    seed: Seed = 0,
    pace: Pace = 1,
    protocol: ProtocolName = "auto",
    assignments: Assignments = None,
) -> None:
    """A sparse-view or limited-angle scan of the Shepp-Logan phantom; as a file, Data Exchange."""
    from recon_server.simulators.ct import simulate_ct

    simulation = simulate_ct(
        size=size,
        views=views,
        arc=arc,
        slices=slices,
        photons=photons,
        axis_offset=axis_offset,
        rings=rings,
        fan=fan,
        seed=seed,
    )
    emit(simulation, output, to, pace, protocol, assignments)
