"""`simulate KIND`: each modality adds its kinds as subcommands."""

import typer

from recon_server.cli.simulate import ct as simulate_ct
from recon_server.cli.simulate import epi as simulate_epi
from recon_server.cli.simulate import mri as simulate_mri
from recon_server.cli.simulate import mwi as simulate_mwi

app = typer.Typer(
    no_args_is_help=True,
    rich_markup_mode=None,
    help="Make a scan with a known truth, as a file or a live stream.",
)
for kinds in (simulate_mri.app, simulate_epi.app, simulate_ct.app, simulate_mwi.app):
    app.add_typer(kinds)
