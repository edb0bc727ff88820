"""The runs of a study: each combination of scenario, storage size, tariff, behaviour and slack."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from itertools import product
from typing import Any

from pypsa_prosumer.errors import InputError
from pypsa_prosumer.io.settings import as_list, check_choice
from pypsa_prosumer.networks._nem14.assumptions import NO_TARIFF
from pypsa_prosumer.validators import NON_NEGATIVE, require_number

SCENARIOS = ("BAU", "ZP", "LP", "MP", "HP")
WITHOUT_PROSUMERS = ("BAU", "ZP")
OWN_NETWORK = "network"
BEHAVIOURS = ("self_consumption", "greedy", "central", "price_taking")
TARIFFS = ("flat", "time_of_use", "free_midday", "spot")  # Users may define more.
VPP = "vpp"  # Among the tariffs, it stands for the behaviour "central" on the default tariff.
_RESERVED = re.compile(r"|comparison|study\.json|summary\.csv|report\.html", re.IGNORECASE)


def file_name(text: str) -> str:
    """Return the text without the characters that some file system refuses in a name."""
    return re.sub(r'[\x00-\x1f/\\:*?"<>|]|^[. ]|[. ]$', "_", text)


def _size(name: str, value: Any) -> float:
    return abs(require_number(value, name, NON_NEGATIVE))  # -0.0 would give the run another name


@dataclass(frozen=True)
class Run:
    """One dispatch of a study, and a row of its summary.

    For a user's own network only `table` varies. A `tariff` of None is that of the assumptions.
    """

    scenario: str
    storage_hours: float | None = None
    behaviour: str = "self_consumption"
    import_slack_pu: float = 0.0
    table: str | None = None
    tariff: str | None = None

    def __post_init__(self) -> None:
        # A run's name becomes a path, and a run may come from someone else's file.
        check_choice("scenario", self.scenario, (*SCENARIOS, OWN_NETWORK))
        check_choice("behaviour", self.behaviour, BEHAVIOURS)
        _size("storage_hours", self.storage_hours or 0)
        _size("import_slack_pu", self.import_slack_pu)
        if self.tariff is not None and not re.fullmatch(r"\w+", self.tariff):
            raise InputError(
                f"A tariff is called {self.tariff!r}, which cannot be part of a folder's name. "
                "Use only letters, digits and underscores."
            )
        if self.table is not None and (
            self.table != file_name(self.table) or _RESERVED.fullmatch(self.table)
        ):
            raise InputError(
                f"A table of prosumers is called {self.table!r}, which cannot name its folder. "
                "Choose another name."
            )

    @property
    def record(self) -> dict[str, Any]:
        """The run, as the manifest and the summary hold it."""
        optional = ("table", "tariff")
        return {k: v for k, v in asdict(self).items() if k not in optional or v is not None}

    def tariff_in(self, assumptions: Mapping[str, Any]) -> str | None:
        """Return the name of the retail tariff that the run's homes pay, if they pay one."""
        if self.scenario in WITHOUT_PROSUMERS or self.behaviour == "price_taking":
            return None
        name = self.tariff or assumptions.get("prosumers", {}).get("tariff", NO_TARIFF)
        return None if name == NO_TARIFF else str(name)

    @property
    def without_batteries(self) -> Run:
        """The run whose prices price-takers pay."""
        return Run(self.scenario, 0.0)

    @property
    def name(self) -> str:
        """The name of the run's folder and of its row in the summary."""
        parts = [self.table or self.scenario]
        if self.storage_hours is not None:
            parts.append(f"{self.storage_hours:.12g}h")
        if self.tariff:
            parts.append(self.tariff)
        if self.behaviour != "self_consumption":
            parts.append(self.behaviour)
        if self.import_slack_pu:
            parts.append(f"slack{self.import_slack_pu:.12g}")
        return "-".join(parts)


def plan_runs(
    scenarios: Any,
    storage_hours: Any,
    behaviours: Any,
    import_slack_pu: Any,
    tariffs: Any = (None,),
) -> list[Run]:
    """Return a run for every combination, except those that could not differ from another."""
    given: dict[str, list[Any]] = {
        "scenarios": [
            check_choice("scenario", str(s).upper(), SCENARIOS) for s in as_list(scenarios)
        ],
        "storage_hours": [_size("storage_hours", h) for h in as_list(storage_hours)],
        "behaviours": [
            check_choice("behaviour", str(b).replace("-", "_"), BEHAVIOURS)
            for b in as_list(behaviours)
        ],
        "import_slack_pu": [_size("import_slack_pu", s) for s in as_list(import_slack_pu)],
        "tariffs": list(tariffs),
    }
    for name, values in given.items():
        if not values:
            raise InputError(f"{name} is empty. Give at least one value, or leave it out.")
    runs = []
    for scenario, hours, behaviour, slack, tariff in product(*given.values()):
        if scenario in WITHOUT_PROSUMERS:
            runs.append(Run(scenario))
        elif tariff == VPP:
            runs.append(Run(scenario, hours, "central"))
        else:
            # The other behaviours have no optimum of their own to give up a share of.
            optimises = behaviour in ("self_consumption", "price_taking")
            paid = None if behaviour == "price_taking" else tariff  # They pay the nodal prices.
            runs.append(Run(scenario, hours, behaviour, slack if optimises else 0.0, tariff=paid))
    return in_order(runs + [r.without_batteries for r in runs if r.behaviour == "price_taking"])


def comparison_runs(runs: Iterable[Run]) -> list[Run]:
    """Return the runs behind the paper's figures of storage sizes and of price-takers."""
    present = {run.scenario for run in runs}
    for scenario in ("MP", "HP", "LP"):
        if scenario in present:
            sizes = [Run(scenario, hours) for hours in (0.0, 2.0, 4.0)]
            return [*sizes, Run(scenario, 4.0, "price_taking")]
    return []


def in_order(runs: Iterable[Run]) -> list[Run]:
    """Return the distinct runs, sorted by uptake, storage size, behaviour and slack."""
    return sorted(
        dict.fromkeys(runs),
        key=lambda r: (
            SCENARIOS.index(r.scenario) if r.scenario in SCENARIOS else 0,
            r.storage_hours or 0,
            BEHAVIOURS.index(r.behaviour),
            r.import_slack_pu,
        ),
    )
