"""A digest of all the source that can end up in a kernel's machine code.

Imports are found by pattern, since parsing every file would slow each start. Finding too many is harmless.
"""

import hashlib
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path

_FROM = re.compile(r"^[ \t]*from (\.*)([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_IMPORT = re.compile(r"^[ \t]*import ([\w.]+)", re.MULTILINE)


@cache
def source_digest(module: str, file: Path) -> str:
    """Covers `file` and whatever it imports from its own package, however indirectly.

    A kernel takes in the pieces and constants of other files, and numba watches only its own.
    """
    package = file.parents[max(module.count(".") - (file.name != "__init__.py"), 0)]
    files, unread = {file}, [file]
    while unread:
        found = _imported_files(unread.pop(), package) - files
        files |= found
        unread += found
    return hashlib.sha256("".join(_text(path) for path in sorted(files)).encode()).hexdigest()


@cache
def _text(file: Path) -> str:
    return file.read_text("utf-8")


@cache
def _imported_files(file: Path, package: Path) -> set[Path]:
    return {path for path in _candidates(file, package) if path.is_file()}


def _candidates(file: Path, package: Path) -> Iterator[Path]:
    text = _text(file)
    for dots, module, members in (*_FROM.findall(text), *(("", name, "") for name in _IMPORT.findall(text))):
        if not dots and module.partition(".")[0] != package.name:
            continue
        place = (file.parents[len(dots) - 1] if dots else package.parent).joinpath(*module.split("."))
        yield place.with_suffix(".py")
        for member in re.findall(r"\w+", members):
            submodule = place / f"{member}.py"
            yield submodule if submodule.is_file() else place / "__init__.py"
