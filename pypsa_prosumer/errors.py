"""The package's exceptions, and the problems that they list."""

import warnings
from collections.abc import Hashable, Iterable
from typing import NamedTuple


class Problem(NamedTuple):
    """Something in the input that is refused, or warned of if not `refused`.

    `cause` and `remedy` are whole sentences. `name` is the first asset concerned, if any is.
    """

    component: str
    name: Hashable | None
    attribute: str
    cause: str
    remedy: str
    refused: bool = True

    def __str__(self) -> str:
        place = self.component if self.name is None else f"{self.component} {self.name!r}"
        return f"{place}: {self.cause} {self.remedy}" if place else f"{self.cause} {self.remedy}"


class InputError(ValueError):
    """A mistake in the user's input. The message names the place and the remedy.

    Attributes
    ----------
    problems : tuple
        What is refused in a network, each with its `component`, `name`, `attribute`, `cause` and
        `remedy`. It may be empty, as after a wrong argument.
    """

    problems: tuple[Problem, ...] = ()


class SolveError(RuntimeError):
    """An optimisation or a power flow that ended without a usable solution."""


def refuse(problems: Iterable[Problem]) -> None:
    """Raise one `InputError` for all that is refused. If nothing is, warn of the rest."""
    found = list(dict.fromkeys(problems))
    if refused := tuple(problem for problem in found if problem.refused):
        listed = "".join(f"\n- {problem}" for problem in refused)
        error = InputError(
            str(refused[0]) if len(refused) == 1 else f"There are {len(refused)} problems:{listed}"
        )
        error.problems = refused
        raise error
    for problem in found:
        warnings.warn(str(problem), stacklevel=3)
