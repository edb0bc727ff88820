"""Install the components and the wrappers, once."""

from pypsa_prosumer._pypsa import (
    budget,
    building,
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


def register(steps: Steps) -> None:
    """Make each of `aggregators.TYPES` a component of every network, existing ones included.

    From then on, `steps` run around every solve.
    """
    for point in POINTS:  # all of them first, so that a failure leaves PyPSA as it was
        locate(point)
    locate(OPTIMIZE)._prosumer_steps = steps  # kept in PyPSA, to outlast a reload of this package
    if NAME not in locate("components.types:component_types_df").index:
        for part in (component_tables, workflows, temporal, files, power_flow, statistics):
            part.install()
        for part in (budget, building, solving):
            part.install()
