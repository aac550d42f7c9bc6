"""Which study a scan belongs to, and its series' numbers there.

Both follow from the scan alone, so that any server, and any run of `replay`, comes to the same answer.
"""

import hashlib
import uuid
from collections.abc import Mapping
from datetime import datetime
from typing import Any

_PATIENT = ("PatientID", "PatientName", "PatientBirthDate")
_FURTHER_SERIES = 1000  # scan 7's second series is 7002, which leaves 8 to the next scan
_NUMBERS_A_SECOND = 10_000  # drawn from the scan's id, for scans that start within one second
_MOST_SERIES_NUMBER = 2**31 - 1


def uid_of(*parts: object) -> str:
    digest = hashlib.sha256(repr(parts).encode()).digest()
    return f"2.25.{uuid.UUID(bytes=digest[:16], version=4).int}"


def shared_study_uid(attributes: Mapping[str, Any], examination: str, today: str) -> str | None:
    """The same for all scans of one examination; None if nothing tells which that is.

    All that names the patient goes in, so different patients never share one. An accession number or the
    scanner's own `examination` may span midnight. A study ID is often just "1", and so needs the day,
    which is `today` where the scan states none.
    """
    patient = tuple(str(attributes.get(keyword) or "").strip() for keyword in _PATIENT)
    accession, study_id, day = (
        str(attributes.get(keyword) or "").strip() for keyword in ("AccessionNumber", "StudyID", "StudyDate")
    )
    if accession or examination:
        return uid_of("study", patient, accession, study_id, examination)
    return uid_of("study", patient, study_id, day.replace("-", "") or today) if any(patient[:2]) else None


def series_number_after(first: int, index: int) -> int:
    """For series `index`, counted from 1, of a scan whose header gives its `first` series a number."""
    further = first * _FURTHER_SERIES + index
    return further if index > 1 and further <= _MOST_SERIES_NUMBER else first + index - 1


def series_number_by_clock(scan_id: str, started: datetime, index: int) -> int:
    """For a scan that shares its study and has no number of its own: in the order of arrival."""
    second = 3600 * started.hour + 60 * started.minute + started.second
    drawn = int.from_bytes(hashlib.sha256(scan_id.encode()).digest()[:4]) % _NUMBERS_A_SECOND
    return (second + 1) * _NUMBERS_A_SECOND + drawn + index
