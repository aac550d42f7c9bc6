"""How much memory this process may use."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_UNKNOWN_BYTES = 16 << 30


def allowed_bytes(root: Path = Path("/")) -> int:
    """The machine's memory, or the lowest limit that a container or a systemd unit or slice has set."""
    has_sysconf = hasattr(os, "sysconf")
    amounts = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if has_sysconf else _UNKNOWN_BYTES]
    for path in _limit_files(root):
        with suppress(OSError, ValueError):  # absent, or "max"
            amounts.append(int(path.read_text()))
    return min(amount for amount in amounts if amount > 0)


def _limit_files(root: Path) -> Iterator[Path]:
    """Those of our cgroup and all its parents. A container may see its own group as the topmost."""
    lines = ["0::/", "1:memory:/"]
    with suppress(OSError, ValueError):
        lines += (root / "proc/self/cgroup").read_text().splitlines()
    for line in lines:
        controllers, _, group = line.partition(":")[2].partition(":")
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            if not controllers:  # version 2; systemd's MemoryMax and MemoryHigh
                yield from (root / "sys/fs/cgroup" / folder / name for name in ("memory.max", "memory.high"))
            elif "memory" in controllers.split(","):
                yield root / "sys/fs/cgroup/memory" / folder / "memory.limit_in_bytes"
