"""A small scan of each modality."""

from functools import cache

from support import scans


@cache
def small_scans():
    return {"MR": scans.slices(3)}
