"""The exceptions of the solver."""


class InputError(ValueError):
    """A set, argument or file is unusable. The message names it and says why."""


class NumericalError(ArithmeticError):
    """A projection or step broke down. The loop reports it as the status `numerical_error`."""
