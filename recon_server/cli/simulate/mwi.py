from typing import Annotated

import typer

from recon_server.cli.options import Assignments, ProtocolName
from recon_server.cli.simulate.target import Destination, Pace, Seed, Url, emit

app = typer.Typer()


@app.command()
def mwi(
    output: Destination = None,
    to: Url = None,
    depth_mm: Annotated[
        list[float] | None, typer.Option(help="Scan small targets at this depth instead. Repeat for more.")
    ] = None,
    frequency_ghz: Annotated[
        list[float] | None, typer.Option(help="By default 10, or 30 with a depth. Repeat for more.")
    ] = None,
    rows: Annotated[
        int | None, typer.Option(min=8, max=1024, help="By default 60, or 96 with a depth.")
    ] = None,
    columns: Annotated[
        int | None, typer.Option(min=8, max=1024, help="By default 240, or 96 with a depth.")
    ] = None,
    step_mm: Annotated[
        float | None, typer.Option(min=0.1, max=20, help="By default 0.635, or 2 with a depth.")
    ] = None,
    fraction: Annotated[float, typer.Option(min=0, max=1, help="The share of the points measured.")] = 0.3,
    sampling: Annotated[
        str, typer.Option(help="random points, selective (random stops on each line), or whole lines.")
    ] = "random",
    noise: Annotated[float, typer.Option(min=0, help="As a fraction of the largest echo.")] = 0.01,
    drift: Annotated[float, typer.Option(min=0, help="How far the lines' offset wanders, likewise.")] = 0,
    by_point: Annotated[bool, typer.Option("--by-point", help="Stream points, not lines.")] = False,
    seed: Seed = 0,
    pace: Pace = 1,
    protocol: ProtocolName = "auto",
    assignments: Assignments = None,
) -> None:
    """A sparse microwave raster of a plate with defects, in the near field. Its file is CSV."""
    from recon_server.simulators.mwi import simulate_mwi

    simulation = simulate_mwi(
        depths_mm=depth_mm or (),
        frequencies_ghz=frequency_ghz or (),
        rows=rows,
        columns=columns,
        step_mm=step_mm,
        fraction=fraction,
        sampling=sampling,
        noise=noise,
        drift=drift,
        by_point=by_point,
        seed=seed,
    )
    focusing = [f"depth_mm={','.join(f'{depth:g}' for depth in depth_mm)}"] if depth_mm else []
    emit(simulation, output, to, pace, protocol, [*focusing, *(assignments or ())])
    if focusing and not to:
        print(f"replay it with --set {focusing[0]}")
