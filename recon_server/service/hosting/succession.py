"""What a server does about the unfinished scans of others that shared its state folder, and have stopped.

A server is known by its MRD port, so to the ledger a new port is a new server. Images must neither be
stranded by that, nor go to the PACS of a neighbour that is only restarting.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from recon_server.service.storage.ledger import ScanRow, ServerRow
from recon_server.service.storage.outbox import image_in
from recon_server.service.storage.state import State


def orphans(state: State) -> list[ScanRow]:
    """The unfinished scans that no running server will take up."""
    running = state.presence.roles()
    return [
        scan for scan in state.ledger.unfinished() if scan.owner not in running and not state.is_held(scan)
    ]


def strays(state: State) -> list[Path]:
    """Files in stopped servers' outboxes whose names tell of no scan, and which the ledger so cannot list."""
    running = state.presence.roles()
    return [path for path in state.outbox_files() if path.parent.name not in running and not image_in(path)]


def is_heir(
    state: State, owner: str, stopped: str, servers: Mapping[str, ServerRow], *, to_pacs_only: bool
) -> bool:
    """Whether the server `owner` sends images where the one that has `stopped` would have."""
    ours, previous = servers[owner].settings or {}, servers.get(stopped)
    if previous is None:  # a command or a gadget
        return False
    if previous.settings is not None:
        keys = ("store",) if to_pacs_only else ("store", "output")
        return all(ours.get(key) == previous.settings.get(key) for key in keys)
    # Version 1 recorded no destinations. If it ran one server here, and not ours, we are its successor.
    return _were_in_version_1(servers) == [stopped] and _suits(state, stopped, ours)


def _were_in_version_1(servers: Mapping[str, ServerRow]) -> list[str]:
    return [owner for owner, server in servers.items() if server.was_found]


def _suits(state: State, previous: str, ours: Mapping[str, Any]) -> bool:
    """Only a server with a PACS had an outbox."""
    return bool(ours.get("store")) or not state.outbox_of(previous).is_dir()
