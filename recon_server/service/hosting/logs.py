"""The server's log, as text or as one JSON object a line."""

import json
import logging
from datetime import UTC, datetime


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname,
            "scan_id": getattr(record, "scan_id", None),
            "message": record.getMessage(),
        }
        if record.exc_info:
            entry["traceback"] = self.formatException(record.exc_info)
        return json.dumps(entry)


def log_to_stderr(form: str = "text", level: str = "info") -> None:
    handler = logging.StreamHandler()
    layout = "%(asctime)s %(levelname)s [%(scan_id)s] %(message)s"
    handler.setFormatter(_Json() if form == "json" else logging.Formatter(layout, defaults={"scan_id": "-"}))
    logger = logging.getLogger("recon_server")
    logger.handlers, logger.propagate = [handler], False
    logger.setLevel(level.upper())
