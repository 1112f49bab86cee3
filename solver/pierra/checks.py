"""Check the arguments of a set or a method of your own, as Pierra's own classes do.

Each function takes the value and `what`, its name in messages. It gives the value in a plain,
read-only form that can be stored, or raises an `InputError` that says what is wrong.
"""

from pierra._base.arrays import as_count, as_flag, as_floats, as_matrix, as_number

__all__ = ["as_count", "as_flag", "as_floats", "as_matrix", "as_number"]
