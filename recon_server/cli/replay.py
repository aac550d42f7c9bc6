import sys
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from recon_server.cli.options import Assignments, Formats, Output, ProtocolName, split_formats
from recon_server.core.errors import ReconError


def replay(
    inputs: Annotated[list[Path], typer.Argument(metavar="INPUT...", help="Raw data files or folders.")],
    output: Output,
    protocol: ProtocolName = "auto",
    assignments: Assignments = None,
    formats: Formats = None,
) -> None:
    """Reconstruct stored scans, with no server."""
    from recon_server.cli import report
    from recon_server.core.protocol import Catalogue, parse_assignments
    from recon_server.service.modalities import open_scan
    from recon_server.service.outputs import FolderSink, prepare_folder
    from recon_server.service.service import Service

    report.quiet_logs()
    chosen = Catalogue().find_or_load(protocol).overridden(parse_assignments(assignments or ()))
    prepare_folder(output, split_formats(formats))
    exit_code = 0
    with Service(sinks=[partial(FolderSink, output, split_formats(formats))]) as service:
        for path in inputs:
            try:
                with report.naming(path):
                    with report.progress_of(open_scan(path, chosen)) as (scan, listener):
                        summary = service.run(scan, chosen, listener)
                    report.conclude(summary, output)
            except ReconError as error:
                print(f"error: {error}", file=sys.stderr)
                exit_code = max(exit_code, error.exit_code)
    raise typer.Exit(exit_code)
