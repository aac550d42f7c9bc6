"""Forward models: linear maps from an image to its measurements."""

from recon_server.cs.operators.base import Matrix, Operator
from recon_server.cs.operators.cartesian import CartesianLines, CartesianPoints

__all__ = ["CartesianLines", "CartesianPoints", "Matrix", "Operator"]
