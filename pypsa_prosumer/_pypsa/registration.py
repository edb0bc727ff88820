"""Install the components and the wrappers, once."""

from collections.abc import Callable

from pypsa_prosumer._pypsa import (
    budget,
    component_tables,
    files,
    power_flow,
    solving,
    statistics,
    temporal,
    workflows,
)
from pypsa_prosumer._pypsa.internals import Steps
from pypsa_prosumer._pypsa.points import OPTIMIZE, POINTS, locate
from pypsa_prosumer.component.aggregators import NAME


def register(*further: Callable[[], None]) -> None:
    """Make each of `aggregators.TYPES` a component of every network, existing ones included.

    `further` install the wrappers of later layers.
    """
    for point in POINTS:  # all of them first, so that a failure leaves PyPSA as it was
        locate(point)
    if NAME in locate("components.types:component_types_df").index:
        return
    for part in (component_tables, workflows, temporal, files, power_flow, statistics, budget):
        part.install()
    for install in further:
        install()


def wrap_optimize(steps: Steps) -> None:
    """Run `steps` around every solve and around PyPSA's write-back of results."""
    accessor = locate(OPTIMIZE)
    if not hasattr(accessor, "_prosumer_steps"):
        solving.install()
    accessor._prosumer_steps = steps
