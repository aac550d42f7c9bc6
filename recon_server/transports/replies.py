"""What a client receives, whichever the transport."""

from dataclasses import dataclass

from recon_server.service.events import Notice, Progress, Summary


@dataclass(frozen=True)
class DicomFile:
    content: bytes
    name: str


Reply = Progress | Notice | DicomFile | Summary
