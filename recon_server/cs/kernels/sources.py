"""A digest of all the source that can end up in a kernel's machine code."""

import hashlib
import re
from functools import cache
from pathlib import Path

_IMPORT = re.compile(r"^from ([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)


@cache
def source_digest(module: str, file: Path) -> str:
    """Covers `file` and whatever it imports from its own package, however indirectly.

    A kernel takes in the pieces and constants of other files, and numba watches only its own.
    """
    package = module.partition(".")[0]
    root = file.parents[module.count(".") + (file.name == "__init__.py")]
    files, unread = {file}, [file]
    while unread:
        found = set(_imported_files(unread.pop(), package, root)) - files
        files |= found
        unread += found
    return hashlib.sha256("".join(_text(path) for path in sorted(files)).encode()).hexdigest()


@cache
def _text(file: Path) -> str:
    return file.read_text("utf-8")


@cache
def _imported_files(file: Path, package: str, root: Path) -> list[Path]:
    modules = [
        name
        for parent, members in _IMPORT.findall(_text(file))
        if parent.partition(".")[0] == package
        for name in (parent, *(f"{parent}.{member}" for member in re.findall(r"\b[a-z_]\w*", members)))
    ]
    paths = (root / f"{name.replace('.', '/')}.py" for name in modules)
    return [path for path in paths if path.is_file()]
