"""recon-server as a Python gadget, which Gadgetron starts through the `gadgetron` package.

<execute name="recon_server.transports.gadget" target="reconstruct" type="python"/>
"""

from contextlib import ExitStack
from typing import TYPE_CHECKING

from recon_server.core.errors import ReconError
from recon_server.core.text import decode_text
from recon_server.mrd.messages import Id, encode_error
from recon_server.service.hosting.configuration import ServerSettings
from recon_server.service.hosting.logs import log_to_stderr
from recon_server.service.hosting.site import Site
from recon_server.transports.mrd.config import ClientConfig
from recon_server.transports.mrd.connection import MrdConnection

if TYPE_CHECKING:
    from gadgetron.external import Connection


def reconstruct(connection: "Connection") -> None:
    """The package connects and reads the config and header. The data goes through our own readers.

    The package's cannot read buckets with waveforms, nor notice that Gadgetron has gone.
    """
    link = connection.socket.socket
    with ExitStack() as stack:
        try:
            settings = ServerSettings.load(flags={"spool": False}).model_copy(update={"store": None})
            log_to_stderr(settings.log_format, settings.log_level)
            site = stack.enter_context(Site(settings))
        except ReconError as error:
            connection.socket.write(encode_error(f"recon-server: {error}"))
            return
        connection.socket.close = link.close  # the package would send a second close message
        raw = {Id.CONFIG_TEXT: connection.raw_bytes.config, Id.HEADER: connection.raw_bytes.header}
        opening = [(kind, decode_text(text, "the chain's opening", "cp1252")) for kind, text in raw.items()]
        MrdConnection(site, link, ClientConfig(is_chain=True)).serve(opening)
