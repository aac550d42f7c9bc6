"""Solvers that other Python packages add."""

import logging
from functools import cache

from recon_server.cs import SOLVERS, Solver

GROUP = "recon_server.solvers"
_log = logging.getLogger("recon_server.plugins")


@cache
def load_solvers() -> None:
    """Add each entry point's `cs.Solver` to the table, under the entry's name. A bad one is left out."""
    from importlib.metadata import entry_points

    for entry in entry_points(group=GROUP):
        try:
            if entry.name in ("auto", *SOLVERS):
                raise ValueError("the name is taken")
            if not isinstance(solver := entry.load(), Solver):
                raise TypeError(f"{entry.value} is not a recon_server.cs.Solver")
        except Exception as error:
            _log.warning("the solver plug-in %r is left out: %s", entry.name, error)
        else:
            SOLVERS[entry.name] = solver
