"""Not built yet: recognises nothing and refuses every scan."""

from typing import Any

from recon_server.core.errors import UnsupportedError
from recon_server.core.modality import Match
from recon_server.core.settings import Settings


class Mwi:
    name = "mwi"
    settings = Settings

    def recognise(self, *arguments: Any) -> Match:
        return Match.NO

    def warm_up(self) -> None:
        pass

    def read(self, *arguments: Any) -> None:
        raise UnsupportedError("mwi is not supported")

    assembler = read
