import tomllib

from support.paths import ROOT


def test_the_wheel_lists_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = {
        ".".join(file.parent.relative_to(ROOT).parts).removeprefix("recon_server").lstrip(".")
        for folder in ("recon_server", "simulators", "protocols")
        for file in (ROOT / folder).rglob("__init__.py")
    }
    assert {name.removeprefix("recon_server").lstrip(".") for name in listed} == found
