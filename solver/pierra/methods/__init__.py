"""Methods with their parameters. `solve` also takes each one's name, for its defaults."""

from pierra.methods._aamr import AAMR, AlternativeAAMR, Combettes, OptimalAAMR, ParallelAAMR
from pierra.methods._accelerated_consensus import AcceleratedConsensus
from pierra.methods._alternating import (
    GAP,
    AdaptiveGAP,
    Alternating,
    Averaged,
    Cyclic,
    OptimalGAP,
    PartlyRelaxed,
    RelaxedAlternating,
)
from pierra.methods._anchored import HAAR, Halpern, Haugazeau, ParallelHalpern, ParallelHaugazeau
from pierra.methods._angles import friedrichs_angle
from pierra.methods._auto import Auto
from pierra.methods._cyclic_dykstra import CyclicDykstra
from pierra.methods._dense_newton import DenseNewton
from pierra.methods._douglas_rachford import (
    DouglasRachford,
    GeneralisedDouglasRachford,
    PeacemanRachford,
    TwoSetDouglasRachford,
)
from pierra.methods._dykstra import Dykstra
from pierra.methods._envelopes import DouglasRachfordEnvelope, ForwardBackwardEnvelope, GAPEnvelope
from pierra.methods._forward_backward import ForwardBackward
from pierra.methods._least_squares import LBFGS
from pierra.methods._line_search import LineSearch
from pierra.methods._map_ls import MAPLS
from pierra.methods._pdmc import MAP, PDMC
from pierra.methods._polyhedral._newton import Newton
from pierra.methods._polyhedral._relaxation import Relaxation
from pierra.methods._polyhedral._sweeps import Sweeps
from pierra.methods._qpdas import QPDAS
from pierra.methods._race import Race
from pierra.methods._reflections import (
    RAAR,
    AnchoredDouglasRachford,
    CircumcentredDouglasRachford,
    CyclicDouglasRachford,
)
from pierra.methods._rounded import DivideAndConcur, RoundedDouglasRachford
from pierra.methods._separate import Separate
from pierra.methods._shqp import SHQP, FarthestSHQP
from pierra.methods._shqp_sequential import SweepSHQP, TwoStepSHQP
from pierra.methods._two_sets import DualLBFGS, TwoSetAnderson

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
    "AcceleratedConsensus",
    "AdaptiveGAP",
    "Alternating",
    "AlternativeAAMR",
    "AnchoredDouglasRachford",
    "Auto",
    "Averaged",
    "CircumcentredDouglasRachford",
    "Combettes",
    "Cyclic",
    "CyclicDouglasRachford",
    "CyclicDykstra",
    "DenseNewton",
    "DivideAndConcur",
    "DouglasRachford",
    "DouglasRachfordEnvelope",
    "DualLBFGS",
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
    "Relaxation",
    "RelaxedAlternating",
    "RoundedDouglasRachford",
    "Separate",
    "SweepSHQP",
    "Sweeps",
    "TwoSetAnderson",
    "TwoSetDouglasRachford",
    "TwoStepSHQP",
    "friedrichs_angle",
]
