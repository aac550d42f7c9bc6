"""The one record of scans, their images, and where each image has gone. It holds no patient identifier.

A scan has work left while it has a `due` time, and is being worked on while its `holder` lives. A scan is
entered as due, so a kill leaves it due. An image is entered as owed before it goes anywhere.
"""

import json
import time
from collections.abc import Iterable, Mapping
from dataclasses import asdict, astuple, dataclass, fields
from pathlib import Path
from sqlite3 import Row
from typing import Any, Literal, Self

from recon_server.service.storage.database import Database, Statement

Outcome = Literal["done", "failed", "refused", "cancelled"]
# What the spool has. "partial": the upload stopped early. "cut": the spool stopped before the upload did.
Raw = Literal["none", "partial", "cut", "whole"]
# "sent": the replies went out, but the client has given no sign of having read them.
Client = Literal["", "connected", "received", "sent", "left"]
Destination = Literal["folder", "pacs"]
# "queued": safe in the outbox. "lost": owed, with nothing left to make it from.
Delivery = Literal["owed", "queued", "delivered", "rejected", "lost", "cancelled"]

_VERSIONS = [
    """
    CREATE TABLE servers (
        owner TEXT PRIMARY KEY, settings TEXT, started REAL DEFAULT 0, nudged REAL DEFAULT 0,
        pacs_problem TEXT DEFAULT '', was_found INTEGER DEFAULT 0
    );
    CREATE TABLE scans (
        id TEXT PRIMARY KEY, owner TEXT, entered REAL, holder TEXT, due REAL, outcome TEXT,
        attempts INTEGER, delay_s REAL, raw TEXT, client TEXT, rerun_of TEXT, is_fetched INTEGER,
        error TEXT, error_kind TEXT, problem TEXT, folder TEXT, pacs TEXT, status TEXT
    );
    CREATE INDEX unfinished ON scans (due) WHERE due IS NOT NULL;
    CREATE TABLE images (
        scan_id TEXT, uid TEXT, name TEXT, place TEXT, marks TEXT, view TEXT, kept TEXT, is_current INTEGER,
        PRIMARY KEY (scan_id, uid)
    ) WITHOUT ROWID;
    CREATE TABLE deliveries (
        scan_id TEXT, uid TEXT, destination TEXT, state TEXT, reason TEXT DEFAULT '',
        PRIMARY KEY (scan_id, uid, destination)
    ) WITHOUT ROWID;
    CREATE INDEX undelivered ON deliveries (state, scan_id) WHERE state != 'delivered'
    """
]
_NOT_CANCELLED = "AND outcome IS NOT 'cancelled'"
_STILL_WANTED = "state IN ('owed', 'queued', 'rejected')"


@dataclass(frozen=True)
class ScanRow:
    """`outcome` is None until a reconstruction has run to its end, and `error` is why that was not "done".

    `problem` is why the scan has to wait. `attempts` counts recoveries that never came to an end, and
    `delay_s` is the latest back-off. `folder` and `pacs` are where its images went. `status` holds the
    fields of a `ScanStatus`.
    """

    id: str
    owner: str
    entered: float
    holder: str | None = None
    due: float | None = None
    outcome: Outcome | None = None
    attempts: int = 0
    delay_s: float = 0.0
    raw: Raw = "none"
    client: Client = ""
    rerun_of: str | None = None
    is_fetched: bool = False
    error: str = ""
    error_kind: str = ""
    problem: str = ""
    folder: str = ""
    pacs: str = ""
    status: str = "{}"

    @property
    def data_of(self) -> str:
        """The scan whose spool file holds this one's raw data."""
        return self.rerun_of or self.id


@dataclass(frozen=True)
class ImageRow:
    """`view` is what a viewer needs besides the pixels, and `kept` where the server's copy is.

    An image stops being current when one with more data takes its file's `name`, or its `place` in a series.
    """

    scan_id: str
    uid: str
    name: str
    place: str = ""
    marks: str = ""
    view: Mapping[str, Any] | None = None
    kept: tuple[int, int, int] | None = None
    is_current: bool = True

    @classmethod
    def of(cls, row: Row) -> Self:
        return cls(**{**row, "view": json.loads(row["view"]), "kept": json.loads(row["kept"])})


@dataclass(frozen=True)
class ServerRow:
    """`settings` say where its images go; None if it `was_found` by its files and has not run since."""

    owner: str
    settings: dict[str, Any] | None
    started: float
    nudged: float
    pacs_problem: str
    was_found: bool


class Ledger:
    def __init__(self, path: Path | None, *, is_servers: bool = False) -> None:
        self.database = Database(path, _VERSIONS, is_servers=is_servers)
        self._read, self._write = self.database.read, self.database.write

    # Scans

    def enter(self, *scans: ScanRow) -> None:
        """A scan that is there already stays as it is."""
        places = ", ".join("?" * len(fields(ScanRow)))
        self._write(*((f"INSERT OR IGNORE INTO scans VALUES ({places})", astuple(scan)) for scan in scans))

    def update(self, scan_id: str, **values: Any) -> None:
        self._write(_setting(scan_id, values))

    def decide(self, scan_id: str, **values: Any) -> None:
        """As `update`, but never of a scan that was cancelled."""
        self._write(_setting(scan_id, values, _NOT_CANCELLED))

    def claim(self, scan: ScanRow, holder: str) -> bool:
        """Take a scan that nobody holds, unless it has changed since it was read."""
        sql = "UPDATE scans SET holder = ? WHERE id = ? AND holder IS ? AND due IS ?"
        return self.database.change((sql, (holder, scan.id, scan.holder, scan.due))) == 1

    def cancel(self, scan_id: str) -> None:
        self.database.change(
            _setting(scan_id, {"outcome": "cancelled", "due": None, "problem": ""}),
            (f"UPDATE deliveries SET state = 'cancelled' WHERE scan_id = ? AND {_STILL_WANTED}", [scan_id]),
        )

    def scan(self, scan_id: str) -> ScanRow | None:
        return next(iter(self._scans("WHERE id = ?", scan_id)), None)

    def is_cancelled(self, scan_id: str) -> bool:
        return bool(self._read("SELECT 1 FROM scans WHERE id = ? AND outcome = 'cancelled'", scan_id))

    def newest(self, most: int = -1) -> list[ScanRow]:
        return self._scans("ORDER BY entered DESC, id DESC LIMIT ?", most)

    def due_by(self, now: float, owner: str) -> list[ScanRow]:
        return self._scans("WHERE due IS NOT NULL AND due <= ? AND owner = ? ORDER BY due, id", now, owner)

    def unfinished(self) -> list[ScanRow]:
        """Those that are due, or have an image that is still wanted somewhere."""
        waiting = f"SELECT scan_id FROM deliveries WHERE state != 'delivered' AND {_STILL_WANTED}"
        return self._scans(f"WHERE id IN (SELECT id FROM scans WHERE due IS NOT NULL UNION {waiting})")

    def forget(self, scan_ids: Iterable[str]) -> None:
        tables = {"scans": "id", "images": "scan_id", "deliveries": "scan_id"}
        for scan_id in scan_ids:
            self._write(*((f"DELETE FROM {name} WHERE {key} = ?", [scan_id]) for name, key in tables.items()))

    def _scans(self, condition: str, *values: Any) -> list[ScanRow]:
        return [ScanRow(*row) for row in self._read(f"SELECT * FROM scans {condition}", *values)]

    # Images and their deliveries

    def enter_image(
        self, image: ImageRow, destinations: Iterable[Destination], replaces: Iterable[str] = ()
    ) -> None:
        """It is owed wherever it has not yet gone. The images that it `replaces` are owed no longer."""
        row = asdict(image) | {"view": json.dumps(image.view), "kept": json.dumps(image.kept)}
        outdated = [
            (sql, (image.scan_id, uid))
            for uid in replaces
            for sql in (
                "UPDATE images SET is_current = 0 WHERE scan_id = ? AND uid = ?",
                "DELETE FROM deliveries WHERE scan_id = ? AND uid = ? AND state IN ('owed', 'lost')",
            )
        ]
        self._write(
            *outdated,
            ("INSERT OR REPLACE INTO images VALUES (?, ?, ?, ?, ?, ?, ?, ?)", list(row.values())),
            *(_owing(image.scan_id, image.uid, destination) for destination in destinations),
        )

    def owe_all(self, scan_id: str, destination: Destination) -> None:
        owed = [_owing(scan_id, image.uid, destination) for image in self.images(scan_id)]
        if not self.is_cancelled(scan_id):
            self._write(_setting(scan_id, {"due": time.time()}, _NOT_CANCELLED), *owed)

    def mark(
        self,
        scan_id: str,
        uids: Iterable[str],
        destination: Destination,
        state: Delivery,
        reason: str = "",
    ) -> None:
        """What was delivered stays so, and what was cancelled can only turn out to have been delivered."""
        sql = (
            "UPDATE deliveries SET state = ?1, reason = ?2 WHERE scan_id = ?3 AND uid = ?4 "
            "AND destination = ?5 AND state != 'delivered' AND (state != 'cancelled' OR ?1 = 'delivered')"
        )
        self._write(*((sql, (state, reason, scan_id, uid, destination)) for uid in uids))

    def mark_safe(self, scan_id: str, uids: Iterable[str], destination: Destination) -> None:
        """These are flushed, in the folder or the outbox. The PACS may have answered for some already."""
        sql = (
            "UPDATE deliveries SET state = ? WHERE scan_id = ? AND uid = ? AND destination = ? "
            "AND state IN ('owed', 'lost')"
        )
        state = "delivered" if destination == "folder" else "queued"
        self._write(*((sql, (state, scan_id, uid, destination)) for uid in uids))

    def images(self, scan_id: str, *, current: bool = True) -> list[ImageRow]:
        sql = "SELECT * FROM images WHERE scan_id = ? AND is_current >= ? ORDER BY length(name), name"
        return [ImageRow.of(row) for row in self._read(sql, scan_id, current)]

    def some_images(self, scan_id: str, most: int) -> list[ImageRow]:
        """From the middles of equal parts of the scan."""
        sql = "SELECT uid FROM images WHERE scan_id = ? AND is_current AND view != 'null' ORDER BY name"
        uids = [row[0] for row in self._read(sql, scan_id)]
        picked = sorted({len(uids) * (2 * part + 1) // (2 * most) for part in range(most)}) if uids else []
        return [image for index in picked if (image := self.image(scan_id, uids[index]))]

    def image(self, scan_id: str, uid: str) -> ImageRow | None:
        rows = self._read("SELECT * FROM images WHERE scan_id = ? AND uid = ?", scan_id, uid)
        return ImageRow.of(rows[0]) if rows else None

    def deliveries(self, scan_id: str) -> dict[tuple[str, Destination], Delivery]:
        """By UID and destination."""
        rows = self._read("SELECT uid, destination, state FROM deliveries WHERE scan_id = ?", scan_id)
        return {(uid, destination): state for uid, destination, state in rows}

    def tally(self, scan_id: str) -> list[tuple[Destination, Delivery, int, str]]:
        """How many of a scan's images stand where, with one of the reasons."""
        sql = (
            "SELECT destination, state, count(*), max(reason) FROM deliveries WHERE scan_id = ? GROUP BY 1, 2"
        )
        return [(*row,) for row in self._read(sql, scan_id)]

    def scans_with(self, state: Delivery) -> dict[str, int]:
        """How many images each scan has in a state other than "delivered"."""
        sql = "SELECT scan_id, count(*) FROM deliveries WHERE state != 'delivered' AND state = ? GROUP BY 1"
        return {row[0]: row[1] for row in self._read(sql, state)}

    # Servers

    def enter_server(self, owner: str, settings: Mapping[str, Any] | None = None) -> None:
        statements: list[Statement] = [
            ("INSERT OR IGNORE INTO servers (owner, was_found) VALUES (?, ?)", (owner, settings is None))
        ]
        if settings is not None:
            sql = "UPDATE servers SET settings = ?, started = ?, pacs_problem = '' WHERE owner = ?"
            statements.append((sql, (json.dumps(settings), time.time(), owner)))
        self._write(*statements)

    def nudge(self, owner: str) -> None:
        """Ask a running server to try its outbox now."""
        self._write(("UPDATE servers SET nudged = ? WHERE owner = ?", (time.time(), owner)))

    def note_pacs_problem(self, owner: str, problem: str) -> None:
        self._write(("UPDATE servers SET pacs_problem = ? WHERE owner = ?", (problem, owner)))

    def servers(self) -> dict[str, ServerRow]:
        """The latest to start comes first."""
        rows = self._read("SELECT * FROM servers ORDER BY started DESC")
        return {row[0]: ServerRow(row[0], json.loads(row[1] or "null"), *row[2:]) for row in rows}


def _setting(scan_id: str, values: Mapping[str, Any], condition: str = "") -> Statement:
    # A client's text may hold half a surrogate pair, which SQLite does not take.
    plain = [v.encode(errors="replace").decode() if isinstance(v, str) else v for v in values.values()]
    names = ", ".join(f"{name} = ?" for name in values)
    return f"UPDATE scans SET {names} WHERE id = ? {condition}", [*plain, scan_id]


def _owing(scan_id: str, uid: str, destination: Destination) -> Statement:
    sql = (
        "INSERT INTO deliveries (scan_id, uid, destination, state) VALUES (?, ?, ?, 'owed') "
        "ON CONFLICT DO UPDATE SET state = 'owed' WHERE state = 'lost'"
    )
    return sql, (scan_id, uid, destination)
