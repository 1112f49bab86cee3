"""The catalogue of sets. Each takes `name=` and `on=`."""

from pierra.sets._affine import Affine
from pierra.sets._balls import Ball, L1Ball, Simplex, Sphere
from pierra.sets._base import AbstractSet
from pierra.sets._cones import PSDCone, SecondOrderCone
from pierra.sets._custom import Custom
from pierra.sets._discrete import Alphabet, Binary, OneHot
from pierra.sets._each import Each
from pierra.sets._entries import Box, FixedEntries
from pierra.sets._fourier import Autocorrelation, FourierMagnitude
from pierra.sets._level import LevelSet, Quadric
from pierra.sets._linear import Halfspace, Hyperplane
from pierra.sets._preimage import Preimage
from pierra.sets._rank import PSDRank, Rank
from pierra.sets._rows import Polyhedron
from pierra.sets._unions import AbsGraph, Complementarity, Sparse, Union

__all__ = [
    "AbsGraph",
    "AbstractSet",
    "Affine",
    "Alphabet",
    "Autocorrelation",
    "Ball",
    "Binary",
    "Box",
    "Complementarity",
    "Custom",
    "Each",
    "FixedEntries",
    "FourierMagnitude",
    "Halfspace",
    "Hyperplane",
    "L1Ball",
    "LevelSet",
    "OneHot",
    "PSDCone",
    "PSDRank",
    "Polyhedron",
    "Preimage",
    "Quadric",
    "Rank",
    "SecondOrderCone",
    "Simplex",
    "Sparse",
    "Sphere",
    "Union",
]
