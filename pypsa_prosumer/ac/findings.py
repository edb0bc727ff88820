"""Collect the problems of a network while reading it, so that all are reported at once."""

import pandas as pd

from pypsa_prosumer.errors import Problem


class _Fault(Problem):
    """A problem that reads as one sentence about its asset."""

    def __str__(self) -> str:
        return f"{self.component} {self.name!r}{self.cause.removeprefix('It')} {self.remedy}"


class Findings(list[Problem]):
    """The problems that have been found so far."""

    def flag(
        self,
        component: str,
        attribute: str,
        bad: pd.Series,
        fault: str,
        remedy: str,
        *,
        refused: bool = True,
    ) -> None:
        """Record a problem for the assets for which `bad` holds. `fault` follows the word "It"."""
        names = bad.index[bad.to_numpy(bool)].tolist()
        if names:
            others = f" (and {len(names) - 1} more)" if len(names) > 1 else ""
            cause = f"It{others} {fault}."
            self.append(_Fault(component, names[0], attribute, cause, remedy, refused))
