"""What a gRPC client shows to a server, and whom it trusts."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Self


@dataclass(frozen=True)
class Credentials:
    """With no `authority`, the server's certificate must come from a public one."""

    authority: Path | None = None
    certificate: Path | None = None
    key: Path | None = None
    token_file: Path | None = None

    @classmethod
    def of(cls, *given: Path | None) -> Self:
        """The given files, in the order of the fields, or else those that the environment names."""
        names = (
            os.environ.get(f"RECON_CLIENT_{name}") for name in ("TLS_CA", "TLS_CERT", "TLS_KEY", "TOKEN_FILE")
        )
        paths = zip(given or [None] * 4, names, strict=True)
        return cls(*(path or (Path(name) if name else None) for path, name in paths))
