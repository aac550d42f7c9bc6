"""Compressed sensing on arrays: operators, transforms, shrinkage and solvers, as separate ideas.

>>> result = solve(Problem(Matrix(matrix), measurements), solver="fista")
"""

from recon_server.cs import metrics
from recon_server.cs.driver import Result, solve
from recon_server.cs.errors import Diverged, OptionError
from recon_server.cs.operators import CartesianLines, CartesianPoints, Matrix, Operator
from recon_server.cs.options import Options
from recon_server.cs.problem import Problem
from recon_server.cs.run import Run
from recon_server.cs.shrinkage import Shrinkage
from recon_server.cs.solvers import SOLVERS, Solver
from recon_server.cs.transforms import Dct, Identity, TotalVariation, Transform, UndecimatedWavelet, Wavelet

__all__ = [
    "SOLVERS",
    "CartesianLines",
    "CartesianPoints",
    "Dct",
    "Diverged",
    "Identity",
    "Matrix",
    "Operator",
    "OptionError",
    "Options",
    "Problem",
    "Result",
    "Run",
    "Shrinkage",
    "Solver",
    "TotalVariation",
    "Transform",
    "UndecimatedWavelet",
    "Wavelet",
    "metrics",
    "solve",
]
