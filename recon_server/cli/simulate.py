"""`simulate KIND`: a subcommand a kind, which all end in `emit`."""

import typer

from recon_server.cli import simulate_mri

app = typer.Typer(
    no_args_is_help=True,
    rich_markup_mode=None,
    help="Make a scan with a known truth, as a file or a live stream.",
)
for kinds in (simulate_mri.app,):
    app.add_typer(kinds)
