"""What the command's exit code says."""

from enum import IntEnum


class Exit(IntEnum):
    SOLVED = 0
    FAILURE = 1
    BAD_INPUT = 2
    INFEASIBLE = 3
    NO_VERDICT = 4
