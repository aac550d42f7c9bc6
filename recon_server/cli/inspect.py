from recon_server.cli.options import Assignments, Input, ProtocolName


def inspect(source: Input, protocol: ProtocolName = "auto", assignments: Assignments = None) -> None:
    """Say what a raw data file holds, leaving out patient data."""
    from recon_server.cli import report
    from recon_server.core.findings import without_findings
    from recon_server.core.protocol import Catalogue, parse_assignments
    from recon_server.service.modalities import modality_named, open_scan

    chosen = Catalogue().find_or_load(protocol).overridden(parse_assignments(assignments or ()))
    with report.naming(source), report.progress_of(open_scan(source, chosen)) as (scan, _):
        facts = {
            "modality": scan.header.modality,
            **modality_named(scan.header.modality).describe(without_findings(scan)),
        }
    for name, value in facts.items():
        print(f"{name:<{max(map(len, facts))}}  {value}")
