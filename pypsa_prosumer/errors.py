"""The package's exceptions."""


class InputError(ValueError):
    """A mistake in the user's input. The message names the place and the remedy."""


class SolveError(RuntimeError):
    """An optimisation that ended without a usable solution."""
