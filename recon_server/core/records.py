"""Small sets of arrays that one scan leaves for a later one, such as noise statistics."""

import threading
from collections import OrderedDict
from collections.abc import Mapping

from recon_server.cs.arrays import Array

Record = Mapping[str, Array]


class RecordStore:
    """Keeps the newest records in memory. Keys are a client's text."""

    def __init__(self, capacity: int = 256) -> None:
        self._capacity = capacity
        self._records: OrderedDict[str, Record] = OrderedDict()
        self._lock = threading.Lock()

    def put(self, key: str, record: Record) -> None:
        with self._lock:
            self._records.pop(key, None)
            self._records[key] = record
            while len(self._records) > self._capacity:
                self._records.popitem(last=False)

    def get(self, key: str) -> Record | None:
        with self._lock:
            return self._records.get(key)
