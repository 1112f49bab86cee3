"""Methods with their parameters. `solve` also takes each one's name, for its defaults.

`AbstractMethod`, `Context`, `SetGroup`, `Report` and `Record` are for writing a method of your own.
"""

from pierra._base.record import Record
from pierra.methods._auto.table import Auto
from pierra.methods._base import AbstractMethod, Report
from pierra.methods._classic.aamr import AAMR, AlternativeAAMR, Combettes, OptimalAAMR, ParallelAAMR
from pierra.methods._classic.alternating import (
    GAP,
    AdaptiveGAP,
    Alternating,
    Averaged,
    Cyclic,
    OptimalGAP,
    PartlyRelaxed,
    RelaxedAlternating,
)
from pierra.methods._classic.anchored import (
    HAAR,
    Halpern,
    Haugazeau,
    ParallelHalpern,
    ParallelHaugazeau,
)
from pierra.methods._classic.angles import friedrichs_angle
from pierra.methods._classic.cyclic_dykstra import CyclicDykstra
from pierra.methods._classic.douglas_rachford import (
    DouglasRachford,
    GeneralisedDouglasRachford,
    PeacemanRachford,
    TwoSetDouglasRachford,
)
from pierra.methods._classic.dykstra import Dykstra
from pierra.methods._classic.envelopes import (
    DouglasRachfordEnvelope,
    ForwardBackwardEnvelope,
    GAPEnvelope,
)
from pierra.methods._classic.forward_backward import ForwardBackward
from pierra.methods._classic.line_search import LineSearch
from pierra.methods._classic.reflections import (
    RAAR,
    AnchoredDouglasRachford,
    CircumcentredDouglasRachford,
    CyclicDouglasRachford,
)
from pierra.methods._context import Context, SetGroup
from pierra.methods._engines.accelerated_consensus import AcceleratedConsensus
from pierra.methods._engines.dense_newton import DenseNewton
from pierra.methods._engines.dual_newton.engine import DualNewton
from pierra.methods._engines.least_squares import LBFGS
from pierra.methods._engines.polyhedral.newton import Newton
from pierra.methods._engines.row_action.relaxation import Relaxation
from pierra.methods._engines.row_action.sweeps import Sweeps
from pierra.methods._engines.separate import Separate
from pierra.methods._engines.two_sets import DualLBFGS, TwoSetAnderson
from pierra.methods._halfspaces.qpdas import QPDAS
from pierra.methods._halfspaces.shqp import SHQP, FarthestSHQP
from pierra.methods._halfspaces.shqp_sequential import SweepSHQP, TwoStepSHQP
from pierra.methods._nonconvex.map_ls import MAPLS
from pierra.methods._nonconvex.pdmc import MAP, PDMC
from pierra.methods._nonconvex.race import Race
from pierra.methods._nonconvex.rounded import DivideAndConcur, RoundedDouglasRachford

__all__ = [
    "AAMR",
    "GAP",
    "HAAR",
    "LBFGS",
    "MAP",
    "MAPLS",
    "PDMC",
    "QPDAS",
    "RAAR",
    "SHQP",
    "AbstractMethod",
    "AcceleratedConsensus",
    "AdaptiveGAP",
    "Alternating",
    "AlternativeAAMR",
    "AnchoredDouglasRachford",
    "Auto",
    "Averaged",
    "CircumcentredDouglasRachford",
    "Combettes",
    "Context",
    "Cyclic",
    "CyclicDouglasRachford",
    "CyclicDykstra",
    "DenseNewton",
    "DivideAndConcur",
    "DouglasRachford",
    "DouglasRachfordEnvelope",
    "DualLBFGS",
    "DualNewton",
    "Dykstra",
    "FarthestSHQP",
    "ForwardBackward",
    "ForwardBackwardEnvelope",
    "GAPEnvelope",
    "GeneralisedDouglasRachford",
    "Halpern",
    "Haugazeau",
    "LineSearch",
    "Newton",
    "OptimalAAMR",
    "OptimalGAP",
    "ParallelAAMR",
    "ParallelHalpern",
    "ParallelHaugazeau",
    "PartlyRelaxed",
    "PeacemanRachford",
    "Race",
    "Record",
    "Relaxation",
    "RelaxedAlternating",
    "Report",
    "RoundedDouglasRachford",
    "Separate",
    "SetGroup",
    "SweepSHQP",
    "Sweeps",
    "TwoSetAnderson",
    "TwoSetDouglasRachford",
    "TwoStepSHQP",
    "friedrichs_angle",
]
