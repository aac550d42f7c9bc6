"""The files that a protocol names beside the scan itself: backgrounds, calibrations, angles, masks."""

import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from recon_server.core.findings import Findings
from recon_server.core.protocol import Protocol

# Keys that stay with the reader as files do, but name a part of the scan's own file.
_NO_FILES = ("variable", "axes", "rows", "dataset", "entry")


def side_files(protocol: Protocol, local_keys: Iterable[str]) -> dict[str, Path]:
    """By key. A protocol file's relative paths start beside it, or failing that in the working folder."""
    found = {}
    for key in local_keys:
        name = protocol.values.get(key)
        if key not in _NO_FILES and isinstance(name, str) and name:
            beside = protocol.folders.get(key, Path()) / name
            found[key] = beside if _exists(beside) else Path(name)
    return found


def with_side_files(protocol: Protocol, local_keys: Iterable[str], findings: Findings) -> Protocol:
    """The protocol with paths that a reader can open from the working folder."""
    moved = {}
    for key, path in side_files(protocol, local_keys).items():
        here = Path(protocol.values[key])
        if path != here:
            moved[key] = str(path)
            if _exists(here) and not here.samefile(path):
                findings.warn(
                    f"{key} is in the working folder too, but the one beside the protocol file was read; "
                    f"--set {key}=... names the other"
                )
    return replace(protocol, values={**protocol.values, **moved})


def _exists(path: Path) -> bool:
    return os.path.exists(path)  # noqa: PTH110 (unlike Path.exists, it takes any text without raising)
