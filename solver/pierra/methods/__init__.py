"""Methods with their parameters. `solve` also takes each one's name, for its defaults."""

from pierra.methods._accelerated_consensus import AcceleratedConsensus
from pierra.methods._auto import Auto
from pierra.methods._averaged import Averaged
from pierra.methods._dense_newton import DenseNewton
from pierra.methods._douglas_rachford import DouglasRachford
from pierra.methods._dykstra import Dykstra
from pierra.methods._least_squares import LeastSquares
from pierra.methods._map_ls import MAPLS
from pierra.methods._pdmc import MAP, PDMC
from pierra.methods._qpdas import QPDAS
from pierra.methods._race import Race
from pierra.methods._two_sets import DualLbfgs, TwoSetAnderson

__all__ = [
    "MAP",
    "MAPLS",
    "PDMC",
    "QPDAS",
    "AcceleratedConsensus",
    "Auto",
    "Averaged",
    "DenseNewton",
    "DouglasRachford",
    "DualLbfgs",
    "Dykstra",
    "LeastSquares",
    "Race",
    "TwoSetAnderson",
]
