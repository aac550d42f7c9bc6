"""What a scan holds, and what reconstructing it would assume, found without solving."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from recon_server.core.errors import InputError
from recon_server.core.findings import FINDINGS, Findings, without_findings
from recon_server.core.modality import Assembler, Context, WorkUnit
from recon_server.core.protocol import Protocol
from recon_server.core.records import RecordStore
from recon_server.core.scan import Scan
from recon_server.cs.arrays import Array
from recon_server.service.limits import Limits
from recon_server.service.modalities import modality_named, settings_for

_UNITS_ASSESSED = 8  # later slices seldom add a kind of guess, and a large scan has thousands


@dataclass(frozen=True)
class Inspection:
    """No patient data. `refusal` is the error that reconstructing the scan would end in, if one shows."""

    facts: dict[str, str]
    assumptions: tuple[str, ...]
    warnings: tuple[str, ...]
    refusal: str | None


def inspect_scan(scan: Scan, protocol: Protocol) -> Inspection:
    modality, findings, refusal = modality_named(scan.header.modality), Findings(), None
    facts = {"modality": modality.name, **modality.describe(without_findings(scan))}
    context = Context(
        findings.warn,
        lambda text: None,
        RecordStore(),
        Limits().require,
        record=lambda guess: findings.assume(guess.what, guess.evidence, guess.key),
    )
    try:
        assembler = modality.assembler(scan.header, settings_for(modality, protocol), context)
        for unit in islice(units_of(scan, assembler, context), _UNITS_ASSESSED):
            assessed = unit.assess()
            context.report(assessed)
            for text in assessed.suspicions:
                findings.warn(f"{unit.label} would be SUSPECT: {text}")
    except InputError as error:
        refusal = str(error)
    return Inspection(facts, tuple(map(str, findings.assumptions)), tuple(findings.warnings), refusal)


def picture_of(scan: Scan) -> tuple[str, Array]:
    """A title, and the sampling pattern, sinogram or raster."""
    return modality_named(scan.header.modality).picture(without_findings(scan))


def units_of(scan: Scan, assembler: Assembler, context: Context) -> Iterator[WorkUnit]:
    """A stored scan's work units, for code that needs no session."""
    for chunk in scan.chunks():
        if chunk.kind == FINDINGS:
            context.report(Findings.of_chunk(chunk))
        else:
            yield from assembler.add(chunk)
    yield from assembler.finish(False)
