from recon_server.core.errors import UnsupportedError


def compare() -> None:
    """Not built yet."""
    raise UnsupportedError("compare is not built yet")
