"""Where a meter has to choose between import and export, and how to close one of them."""

import warnings
from dataclasses import replace

import numpy as np

from pypsa_prosumer.component.aggregators import NAME
from pypsa_prosumer.component.arrays import Array, by_cell
from pypsa_prosumer.component.fleet import Fleet
from pypsa_prosumer.households.parts import needs_programme


def is_inverted(f: Fleet) -> Array:
    """Return where both directions are open, and export pays more than import costs."""

    def inverted(paid: Array, price: Array, export_max: Array, import_max: Array) -> Array:
        return (paid > price) & (export_max > 0) & (import_max > 0)

    return by_cell(inverted, f.export_tariff, f.import_price, f.export_max, f.import_max)


def meter_reach(f: Fleet) -> tuple[Array, Array]:
    """Return the most that each meter can import, and export, whatever sizes are chosen."""
    least, most = f.charging_range()
    drawn = f.demand - f.pv * ~f.curtailable + f.total(most)
    fed = f.pv - f.demand - f.total(least)
    unknown = f.choices["battery_e_nom"].open | needs_programme(f)
    drawn = np.where(unknown, np.inf, drawn)
    fed = np.where(unknown | (f.choices["pv_p_nom"].open & (f.pv_pu > 0)), np.inf, fed)
    return np.clip(drawn, 0, f.import_max), np.clip(fed, 0, f.export_max)


def closed(f: Fleet, where: Array, exports: Array) -> Fleet:
    """Return the fleet with meters that, at the cells `where`, only export or only import."""
    import_max = np.where(where & exports, 0.0, f.import_max)
    return replace(
        f, import_max=import_max, export_max=np.where(where & ~exports, 0.0, f.export_max)
    )


def warn_of_gap(f: Fleet, gap: Array) -> None:
    """Warn of aggregators whose cost may be above their optimum, by `gap` at most."""
    if (gap > 0).any():
        k, others = int(gap.argmax()), int((gap > 0).sum()) - 1
        more = f" The same holds for {others} more, with smaller gaps." if others else ""
        warnings.warn(
            f"{NAME} {f.names[k]!r}: export pays more than import, and its choices are the best "
            f"found, but not proved best. Its bill_gap, the most that it could still save, is "
            f"{gap[k]:.6g}.{more}",
            stacklevel=3,
        )
