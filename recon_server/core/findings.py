"""What a reader, an assembler or a work unit has to say besides its images.

An assumption is a guess that the data supports; a clean scan may have several. A warning means that
something is amiss. A suspicion is a warning about the image itself, and marks it SUSPECT. The session
takes all three to the log, the client, the DICOM and the status page.
"""

import json
import re
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from typing import Self

import numpy as np

from recon_server.core.errors import InputError
from recon_server.core.scan import Chunk, Scan

FINDINGS = "findings"  # the kind of chunk in which a reader's findings travel with its scan
MOST_FINDINGS = 100  # of each kind in a scan, so that a client cannot fill the log
_MOST_CHARACTERS = 500


@dataclass(frozen=True)
class Assumption:
    """`what` was assumed, on what `evidence`, and the protocol `key` that overrides it. No patient data."""

    what: str
    evidence: str
    key: str = ""

    def __str__(self) -> str:
        return f"{self.what} ({self.evidence}{f'; set {self.key} to override' if self.key else ''})"


@dataclass
class Findings:
    assumptions: list[Assumption] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    suspicions: list[str] = field(default_factory=list)

    def assume(self, what: str, evidence: str, key: str = "") -> None:
        if (assumption := Assumption(what, evidence, key)) not in self.assumptions:
            self.assumptions.append(assumption)

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)

    def suspect(self, text: str) -> None:
        """`text` says what is wrong with the image, its likely causes, and the keys that mend them."""
        if text not in self.suspicions:
            self.suspicions.append(text)

    def chunks(self) -> Iterator[Chunk]:
        """A reader's assumptions and warnings as one chunk, or as none if it has nothing to say."""
        if self.assumptions or self.warnings:
            said = {"assumptions": list(map(asdict, self.assumptions)), "warnings": self.warnings}
            yield Chunk(FINDINGS, {"json": np.frombuffer(json.dumps(said).encode(), np.uint8)}, 0)

    def attached_to(self, scan: Scan) -> Scan:
        """The scan, opening with these findings, so that they reach a server and its spool too."""

        def chunks() -> Iterator[Chunk]:
            yield from self.chunks()
            yield from scan.chunks()

        return replace(scan, chunks=chunks)

    @classmethod
    def of_chunk(cls, chunk: Chunk) -> Self:
        try:
            said = json.loads(chunk.arrays["json"].tobytes())
            assumptions = [
                Assumption(*(_one_line(entry.get(name, "")) for name in ("what", "evidence", "key")))
                for entry in said.get("assumptions", [])[:MOST_FINDINGS]
            ]
            return cls(assumptions, [_one_line(text) for text in said.get("warnings", [])[:MOST_FINDINGS]])
        except (KeyError, ValueError, TypeError, AttributeError, RecursionError):
            raise InputError(
                'a "findings" chunk holds the array "json": UTF-8 of {"assumptions": [], "warnings": []}'
            ) from None


def without_findings(scan: Scan) -> Scan:
    """The scan's data alone, for code that takes it past no session."""
    return replace(scan, chunks=lambda: (chunk for chunk in scan.chunks() if chunk.kind != FINDINGS))


def _one_line(text: object) -> str:
    return re.sub("[\x00-\x1f\x7f-\x9f\ud800-\udfff]", " ", str(text)[:_MOST_CHARACTERS])
