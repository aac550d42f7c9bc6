"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

Input = Annotated[
    Path, typer.Argument(metavar="INPUT", help="A raw data file or folder.", show_default=False)
]
Output = Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="Where the images go.")]
ProtocolName = Annotated[
    str, typer.Option("--protocol", "-p", metavar="NAME|FILE", help="A protocol's name, or a TOML file.")
]
Assignments = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a key of the protocol.")
]
Formats = Annotated[
    list[str] | None,
    typer.Option("--format", metavar="png|npy|mrd", help="Also write this format. Repeat, or use commas."),
]


def split_formats(formats: list[str] | None) -> list[str]:
    return [name.strip().lower() for given in formats or () for name in given.split(",")]
