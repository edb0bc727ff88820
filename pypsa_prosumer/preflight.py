"""List everything in a network that would be refused or warned of."""

from collections.abc import Callable, Iterable, Iterator

import pandas as pd
import pypsa

from pypsa_prosumer._pypsa.files import refuse_if_left_out
from pypsa_prosumer.ac import ac_problems
from pypsa_prosumer.errors import InputError, Problem
from pypsa_prosumer.market.hook import solve_problems
from pypsa_prosumer.market.problems import (
    inconsistent_inputs,
    quadratic_with_integers,
    unknown_buses,
)
from pypsa_prosumer.rolling.windows import ties

PARTS = ("solve", "solve on HiGHS", "rolling horizon", "AC study")
_COLUMNS = ["component", "name", "attribute", "affects", "severity", "problem", "remedy"]


def check(n: pypsa.Network) -> pd.DataFrame:
    """List all that a solve, a rolling horizon or an AC study would refuse or warn of.

    Nothing is built or changed. What depends on the arguments of a call, such as the carriers
    that give reserve, is checked by that call.

    Parameters
    ----------
    n : pypsa.Network
        Any network, solved or not, with or without aggregators.

    Returns
    -------
    pandas.DataFrame
        A row for each problem, and none if all is well: the `component`, the `name` of the first
        asset concerned, the `attribute`, what it `affects`, its `severity` (`"error"` or
        `"warning"`), the `problem` and its `remedy`. What affects a `"solve"` also affects a
        `"rolling horizon"`.

    Examples
    --------
    >>> n = pypsa.Network(snapshots=range(48))
    >>> _ = n.add("Bus", "snowy")
    >>> _ = n.add("StorageUnit", "tumut", bus="snowy", p_nom_extendable=True)
    >>> check(n).query("affects == 'rolling horizon'")[["name", "attribute"]]
        name         attribute
    0  tumut  p_nom_extendable
    """
    checks = (_of_a_solve, quadratic_with_integers, ties, ac_problems)
    affected: dict[Problem, list[str]] = {}
    for part, find in zip(PARTS, checks, strict=True):
        for problem in dict.fromkeys(_guarded(find, n)):
            affected.setdefault(problem, []).append(part)
    rows = [
        (*p[:3], ", ".join(parts), "error" if p.refused else "warning", p.cause, p.remedy)
        for p, parts in affected.items()
    ]
    return pd.DataFrame(rows, columns=_COLUMNS, dtype=object)


def _of_a_solve(n: pypsa.Network) -> Iterator[Problem]:
    yield from _guarded(lambda n: refuse_if_left_out(n) or (), n)  # type: ignore
    yield from unknown_buses(n)
    yield from inconsistent_inputs(n)
    yield from solve_problems(n)


def _guarded(
    find: Callable[[pypsa.Network], Iterable[Problem]], n: pypsa.Network
) -> Iterator[Problem]:
    """Yield the problems, and last the one that has made it impossible to look further."""
    try:
        yield from find(n)
    except InputError as error:
        cause, _, remedy = str(error).partition(". ")
        yield from error.problems or [Problem("", None, "", f"{cause}.", remedy)]
