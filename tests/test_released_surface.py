"""What a release offered keeps working. Add a record for each release, and never change one."""

import pytest

from support.paths import ROOT
from support.surface import surface

RECORDS = sorted((ROOT / "tests" / "released").glob("*.txt"))


@pytest.fixture(scope="module")
def today():
    return {line.removesuffix(" (imported)") for line in surface()}


@pytest.mark.parametrize("record", RECORDS, ids=lambda path: path.stem)
def test_nothing_that_was_released_has_gone(record, today):
    offered = {line for line in record.read_text("utf-8").splitlines() if not line.startswith("needs ")}
    assert len(offered) > 1000
    assert sorted(offered - today) == []


@pytest.mark.parametrize("record", RECORDS, ids=lambda path: path.stem)
def test_nothing_that_was_released_demands_more(record, today):
    released = set(record.read_text("utf-8").splitlines())
    known = {line.partition(" ")[2] for line in released if line.startswith(("export", "member", "command"))}
    demands = [line for line in today - released if line.startswith("needs ")]
    assert [line for line in demands if line.removeprefix("needs ").rpartition(" ")[0] in known] == []
