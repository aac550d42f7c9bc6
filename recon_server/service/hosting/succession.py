"""What a server does about the unfinished scans of others that shared its state folder, and have stopped.

A server is known by its MRD port, so to the ledger a new port is a new server. Images must neither be
stranded by that, nor go to the PACS of a neighbour that is only restarting.
"""

from collections.abc import Mapping
from typing import Any

from recon_server.service.storage.ledger import ScanRow, ServerRow
from recon_server.service.storage.state import State


def orphans(state: State) -> list[ScanRow]:
    """The unfinished scans that no running server will take up."""
    running = state.presence.roles()
    return [
        scan for scan in state.ledger.unfinished() if scan.owner not in running and not state.is_held(scan)
    ]


def is_heir(state: State, scan: ScanRow, owner: str, servers: Mapping[str, ServerRow]) -> bool:
    """Whether the server `owner` sends images where the scan's own server would have."""
    ours, previous = servers[owner].settings or {}, servers.get(scan.owner)
    if previous is None:  # a command or a gadget
        return False
    if previous.settings is not None:
        keys = ("store", "output") if scan.due is not None else ("store",)
        return all(ours.get(key) == previous.settings.get(key) for key in keys)
    # Version 1 recorded no destinations. If it ran one server here, and not ours, we are its successor.
    return _were_in_version_1(servers) == [scan.owner] and _suits(state, scan.owner, ours)


def _were_in_version_1(servers: Mapping[str, ServerRow]) -> list[str]:
    return [owner for owner, server in servers.items() if server.was_found]


def _suits(state: State, previous: str, ours: Mapping[str, Any]) -> bool:
    """Only a server with a PACS had an outbox."""
    return bool(ours.get("store")) or not state.outbox_of(previous).is_dir()
