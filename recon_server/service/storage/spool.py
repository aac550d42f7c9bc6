"""Keeps raw data on disk as it arrives.

A scan is `ID.OWNER.ATTEMPTS.pending` until it is delivered, then `ID.mrd`. Whoever works on a file holds a
lock on it, so servers can share the folder, and a pending file without a lock has lost its server.
"""

import logging
import os
import shutil
import threading
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from recon_server.core.errors import DeliveryError
from recon_server.core.files import claim, flush_to_disk, private_folder
from recon_server.core.protocol import Protocol
from recon_server.core.scan import Chunk, Header
from recon_server.mrd.chunks import encode_arrays
from recon_server.mrd.messages import CLOSE
from recon_server.mrd.stream_file import spool_opening

_log = logging.getLogger("recon_server.spool")
_MOST_RESERVE_BYTES = 1 << 30
_EMPTY_AGE_S = 10  # a kill came before its first byte


class Spool:
    """`owner` names this server, so that it finds its own scans after a restart."""

    def __init__(self, folder: Path, owner: str, most_bytes: int, most_age_s: float) -> None:
        self.folder, self.most_age_s = private_folder(folder), most_age_s
        self.used_bytes = self._room = 0
        self._owner, self._most_bytes = owner, most_bytes
        self._lock = threading.RLock()

    def begin(self, scan_id: str, header: Header, protocol: Protocol) -> "SpoolFile":
        import fcntl

        path = self.folder / f"{scan_id}.{self._owner}.0.pending"
        try:
            file = os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb", buffering=0)
            fcntl.flock(file, fcntl.LOCK_EX)
        except OSError as error:
            raise DeliveryError(str(error.strerror)) from None
        spooled = SpoolFile(self, path, file)
        try:
            spooled.write([spool_opening(header, protocol)])
        except DeliveryError:
            path.unlink()
            file.close()
            raise
        return spooled

    def undelivered(self) -> list["SpoolFile"]:
        """What this server left pending before it last stopped, oldest first."""
        found = []
        for path in sorted(self.folder.glob("*.pending")):
            # An empty one may be a moment old, and about to be locked.
            if _size_and_age(path)[0] and (file := claim(path)):
                spooled = SpoolFile(self, path, file)
                if spooled.owner == self._owner:
                    found.append(spooled)
                else:
                    _log.warning("%s is undelivered, and waits for the server that received it", path)
                    file.close()
        return found

    def reserve(self, size: int) -> None:
        with self._lock:
            if size > self._room:
                self.prune(size + self._most_bytes // 20)
            if size > self._room:
                raise DeliveryError("the spool or its disk is full; raise spool_bytes or free some space")
            self._room -= size
            self.used_bytes += size

    def prune(self, wanted_bytes: int = 0) -> None:
        """Remove what is too old, then the oldest delivered scans until `wanted_bytes` more would fit."""
        with self._lock, suppress(OSError):
            files = {path: _size_and_age(path) for path in sorted(self.folder.iterdir())}
            self.used_bytes = sum(size for size, _ in files.values())
            disk = shutil.disk_usage(self.folder)  # the images need room too
            spare = disk.free - min(disk.total // 20, _MOST_RESERVE_BYTES)
            self._room = min(self._most_bytes - self.used_bytes, spare)
            for path, (size, age_s) in files.items():
                is_in_the_way = path.suffix == ".mrd" and self._room < wanted_bytes
                most_age_s = self.most_age_s if size else _EMPTY_AGE_S
                is_expired = path.suffix in (".mrd", ".pending") and age_s > most_age_s
                if (is_in_the_way or is_expired) and (file := claim(path)):
                    with file:
                        path.unlink()
                    if size and path.suffix == ".pending":
                        _log.warning("%s was never delivered, and has now expired", path.name)
                    self._room += size
                    self.used_bytes -= size


class SpoolFile:
    """One scan's file, locked until `retire` or `leave`. Writes raise `DeliveryError`."""

    def __init__(self, spool: Spool, path: Path, file: BinaryIO) -> None:
        self._spool, self.path, self._file = spool, path, file
        self.scan_id, self.owner, attempts = [*path.name.split("."), ""][:3]
        self.attempts = int(attempts) if attempts.isdecimal() else 0

    def append(self, chunk: Chunk) -> None:
        self.write(list(encode_arrays(chunk)))

    def end(self) -> None:
        """Mark the scan as whole."""
        self.write([CLOSE])

    def write(self, pieces: list[bytes | memoryview]) -> None:
        """Unbuffered, so that it all outlasts this process."""
        self._spool.reserve(sum(map(len, pieces)))
        try:
            _write_all(self._file.fileno(), pieces)
        except OSError as error:
            raise DeliveryError(str(error.strerror)) from None

    def count_attempt(self) -> None:
        self.attempts += 1
        self._rename(f"{self.scan_id}.{self.owner}.{self.attempts}.pending")

    def retire(self, outputs: list[Path]) -> None:
        """Mark the scan as delivered, once its `outputs` are safe."""
        flush_to_disk(outputs)
        self._rename(f"{self.scan_id}.mrd")
        self._file.close()

    def leave(self) -> None:
        """Leave the scan for the next start."""
        flush_to_disk([self.path])
        self._file.close()

    def _rename(self, name: str) -> None:
        try:
            self.path = self.path.rename(self.path.with_name(name))
        except OSError as error:
            _log.error("cannot rename %s: %s", self.path, error.strerror)


def _write_all(descriptor: int, pieces: Iterable[bytes | memoryview]) -> None:
    for piece in pieces:
        view = memoryview(piece)
        while view:
            view = view[os.write(descriptor, view) :]


def _size_and_age(path: Path) -> tuple[int, float]:
    try:
        status = path.stat()
    except OSError:
        return 0, 0.0
    return status.st_size, time.time() - status.st_mtime
