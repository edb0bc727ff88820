"""Seeded small networks that draw on the attributes that the support matrix lists as handled.

PyPSA takes as long to build a dozen small networks as one, so a `Market` holds several as islands.
Each is feasible by construction.
"""

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer.market.problems import is_old_pypsa

OLD = is_old_pypsa()
CARRIERS = ["AC", "fuel", "coal", "gas", "hydro", "battery", "link", "slow", "shed", "spill"]


class Market:
    """Assets as rows of component, name and attributes, and the options of their solve.

    Nothing ties the horizon together if `divisible`, unless `budgets` asks for energy limits and
    cyclic storage. With `plain` it holds nothing on which the
    hook corrects or extends PyPSA.
    """

    def __init__(self, seed, islands, *, divisible=False, plain=False, budgets=False):
        self.rng, self.divisible, self.plain = np.random.default_rng(seed), divisible, plain
        self.tied = budgets or not divisible
        self.rows, self.options, self.islands = [], {}, []
        self.periods, self.scenarios = self.chance(0.15), self.chance(0.12)
        count = 4 if self.periods else self.whole(5, 8)
        dates = pd.date_range("2030-01-31 21:00", periods=count, freq="h")
        self.snapshots = self.pick(pd.RangeIndex(count), dates)
        if self.periods:
            self.snapshots = pd.MultiIndex.from_product([[2030, 2040], self.snapshots])
            self.options["multi_investment_periods"] = True
        self.weights = [self.pick(1.0, 1.0, 0.5, 2.0)] * 3
        if self.chance(0.15):
            self.weights = [self.series(0.5, 2) for _ in range(3)]
        if self.chance(0.1) and not self.scenarios:
            self.options["transmission_losses"] = {"mode": "tangents", "segments": 2}
        self.flexible = not (OLD and self.scenarios)  # ramps and commitment
        self.integers = self.flexible and self.chance(0.6)
        self.quadratic = islands == 1 and not self.integers and self.chance(0.3)
        self.stations, self.curves = not plain and self.chance(0.5), self.chance(0.2)
        self.curves &= not self.periods  # PyPSA cannot build piecewise costs with periods
        self.inactive = self.pick(0.0, 0.1)
        whole = self.integers
        for k in range(islands):
            self.integers = whole and k < 4  # a search does not take the islands apart
            self.island(f" {k}")
        self.integers = whole
        # PyPSA takes long over each sub-network, so lines that can carry nothing join them.
        wells = [name for k, name, _ in self.rows if k == "Bus" and name.startswith("well")]
        for ends in ([buses[0] for buses in self.islands], wells) if islands > 5 else ():
            for a, b in zip(ends, ends[1:], strict=False):
                self.add("Line", f"tie {b}", bus0=a, bus1=b, x=1.0, r=1.0, s_nom=0.0)
        if self.tied:
            self.limits(islands)

    def chance(self, p):
        return self.rng.random() < p

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def whole(self, low, high):
        return int(self.rng.integers(low, high + 1))

    def number(self, low, high):
        return float(np.round(self.rng.uniform(low, high), 3))

    def series(self, low, high):
        return self.rng.uniform(low, high, len(self.snapshots)).round(3)

    def varying(self, low, high):
        return self.series(low, high) if self.chance(0.4) else self.number(low, high)

    def sparse(self, low, high):
        return np.where(self.series(0, 1) < 0.2, self.series(low, high), np.nan)

    def some(self, p, **attrs):
        return {attr: value for attr, value in attrs.items() if self.chance(p)}

    def add(self, component, name, **attrs):
        self.rows.append((component, name, attrs))

    def network(self, rows=None):
        """Return a new network of these rows, by default the market's."""
        n = pypsa.Network()
        n.set_snapshots(self.snapshots)
        if self.periods:
            n.investment_period_weightings["objective"] = [1.0, 0.6]
        for column, weights in zip(n.snapshot_weightings, self.weights, strict=True):
            n.snapshot_weightings[column] = weights
        n.add("Carrier", CARRIERS, co2_emissions=[0.3 * (k == "coal") for k in CARRIERS])
        if self.periods and not self.divisible:
            n.c.carriers.static.loc["gas", ["max_growth", "max_relative_growth"]] = 9e3, 0.5
        rows = rows or self.rows
        for component in sorted({row[0] for row in rows}, key=lambda k: (k != "Bus", k)):
            _add_all(n, component, {name: attrs for k, name, attrs in rows if k == component})
        if self.scenarios:
            n.set_scenarios({"low": 0.3, "high": 0.7})
            static = n.c.generators.static
            dearer = (static.index.get_level_values(0) == "high") & (static["carrier"] == "fuel")
            static.loc[dearer, "marginal_cost"] += 7
        return n

    def island(self, tag):
        names = self.rng.permutation(["north", "b 2", "10", "Ost"])[: self.whole(1, 4)]
        self.buses = buses = [f"{name}{tag}" for name in names]
        self.islands.append(buses)
        for bus in buses:
            self.add("Bus", bus, v_nom=220.0, region=self.pick("A", "B") + tag)
            slack = {"bus": bus, "p_nom": 5e3}
            self.add("Generator", f"shed {bus}", carrier="shed", marginal_cost=900, **slack)
            self.add(
                "Generator", f"spill {bus}", carrier="spill", marginal_cost=300, sign=-1, **slack
            )
        for k in range(self.whole(1, 3)):
            odd = self.some(self.inactive, active=False, sign=1)
            self.add(
                "Load", f"load {k}{tag}", bus=self.pick(*buses), p_set=self.varying(20, 120), **odd
            )
        for k in range(self.whole(1, 3)):
            self.generator(f"plant {k}{tag}")
        pairs = list(zip(buses, buses[1:], strict=False))
        pairs += [
            self.rng.choice(buses, 2, False).tolist() for _ in range(self.whole(0, 2)) if pairs
        ]
        for k, ends in enumerate(pairs):
            self.branch(f"branch {k}{tag}", *ends)
        if self.chance(0.4):
            self.storage_unit(f"dam{tag}")
        if self.chance(0.3):
            self.store(f"tank{tag}", self.pick(*buses))
        if self.chance(0.45):
            self.converter(self.pick("Link", "Link", "Process"), tag)

    def life(self):
        attrs = self.some(self.inactive, active=False)
        if self.periods and self.chance(0.3):
            attrs |= self.pick({"build_year": 2035}, {"build_year": 2020, "lifetime": 15})
        return attrs

    def sizing(self, size):
        if self.divisible or not self.chance(0.2):
            return {}
        attrs = {f"{size}_extendable": True, f"{size}_max": 300.0, "capital_cost": 30}
        if not self.periods and self.chance(0.4):
            attrs |= {
                "capital_cost": 0,
                "overnight_cost": 4e5,
                "discount_rate": 0.05,
                "lifetime": 30,
            }
        attrs |= self.some(0.25, **{f"{size}_min": 10.0, f"{size}_set": 100.0, "fom_cost": 2.0})
        return attrs | self.some(0.25 * self.integers, **{f"{size}_mod": 50.0})

    def costs(self, scale=1.0):
        quadratic = self.some(0.6 * self.quadratic, marginal_cost_quadratic=0.05)
        return {"marginal_cost": self.varying(5, 80) * scale, **quadratic}

    def operation(self):
        """Draw what generators, Links and Processes share."""
        sized, some, varying = self.sizing("p_nom"), self.some, self.varying
        attrs = {"p_nom": self.pick(50.0, 100.0, 200.0), **self.costs(), **sized, **self.life()}
        attrs |= some(0.3, p_max_pu=varying(0.6, 1), p_min_pu=varying(0, 0.4))
        if self.flexible and self.chance(0.35):
            attrs |= some(0.7, ramp_limit_up=varying(0.45, 0.7), ramp_limit_down=varying(0.45, 0.7))
            attrs |= some(0.3 * (not sized), p_init=0.45 * attrs["p_nom"])
        elif not sized and self.chance(0.1):
            return attrs | {"p_set": self.sparse(0.4, 0.6) * attrs["p_nom"]}
        if self.integers and self.chance(0.6):
            attrs |= {"committable": True, "p_min_pu": varying(0.2, 0.4)}
            attrs |= some(0.4, start_up_cost=self.number(50, 900) if OLD else varying(50, 900))
            attrs |= some(0.4, shut_down_cost=self.number(10, 200), stand_by_cost=varying(10, 200))
            attrs |= some(0.4, min_up_time=self.whole(1, 4), min_down_time=self.whole(1, 4))
            attrs |= some(0.2, ramp_limit_start_up=0.5, ramp_limit_shut_down=0.6)
            if "p_init" not in attrs and self.chance(0.4):
                attrs |= {"up_time_before": 0, "down_time_before": self.whole(0, 3)}
            attrs |= some(
                0.15 * (not sized and not (self.plain and OLD)), p_nom_mod=attrs["p_nom"] / 2
            )
        elif self.integers and not (OLD or self.divisible) and "p_init" not in attrs:
            attrs |= self.maintenance(0.25)
        if attrs.get("committable") and not (OLD or self.divisible or "p_init" in attrs):
            attrs |= self.maintenance(0.1)
        return attrs

    def maintenance(self, p):
        attrs = {"maintainable": True, "maintenance_duration": 0.5, "p_nom_max": 300.0}
        attrs |= self.some(0.3, maintenance_pu=0.5, maintenance_events=2)
        return attrs if self.chance(p) else {}

    def generator(self, name):
        attrs = self.operation() | self.some(0.3, efficiency=self.varying(0.3, 0.5))
        free = not {"p_min_pu", "p_set", "p_init", "p_nom_extendable", "active"} & attrs.keys()
        attrs |= self.some(0.3 * (free and self.tied), e_sum_max=150.0, e_sum_min=20.0)
        fixed = "p_nom_extendable" not in attrs
        if self.stations and attrs.get("committable"):
            attrs.pop("p_nom_mod", None)
            attrs |= self.some(0.5 * fixed, units=self.whole(2, 3))
        whole = not {"p_nom_mod", "units", "maintainable", "active", "build_year"} & attrs.keys()
        if self.curves and self.integers and fixed and whole and not (OLD or self.scenarios):
            curve = {0.0: 0.0, 0.5: self.number(10, 30), 1.0: self.number(20, 70)}
            attrs |= self.some(0.2, marginal_cost=curve)
        linear = fixed or not attrs.get("committable") or "p_nom_mod" in attrs
        carrier = self.pick("coal", "gas") if linear else "slow"
        self.add("Generator", name, bus=self.pick(*self.buses), carrier=carrier, **attrs)

    def branch(self, name, bus0, bus1):
        ends = {"bus0": bus0, "bus1": bus1}
        attrs = {"s_nom": self.number(60, 150), **ends, **self.sizing("s_nom"), **self.life()}
        attrs |= self.some(0.2, s_max_pu=self.varying(0.6, 1))
        attrs |= self.some(0.15 * (not OLD), v_ang_max=self.number(7, 12))
        if self.chance(0.3):
            attrs |= {"x": self.number(0.08, 0.2), "r": 0.01} | self.some(0.3, tap_ratio=1.04)
            attrs |= self.some(0.5 * (not (self.plain and OLD)), phase_shift=self.number(-2, 2))
            if not OLD and self.chance(0.2):
                attrs |= {"phase_shift_min": -3.0, "phase_shift_max": 3.0}
            if self.chance(0.1):
                attrs = ends | {"type": "100 MVA 220/110 kV", "tap_position": 1, "num_parallel": 2}
            self.add("Transformer", name, **attrs)
        elif self.chance(0.2):
            kind = {"type": "Al/St 240/40 2-bundle 220.0", "length": 80.0, "num_parallel": 2}
            self.add("Line", name, carrier="AC", **attrs, **kind)
        else:
            self.add("Line", name, carrier="AC", x=self.number(15, 60), r=4.0, **attrs)

    def level(self, cyclic, initial, size):
        attrs = self.some(0.3, standing_loss=self.varying(0, 0.05), marginal_cost_storage=0.2)
        attrs |= self.costs(0.1) | self.sizing(size) | self.life() | self.some(0.1, sign=2.0)
        tied = self.tied
        attrs |= self.some(0.3 * tied, **{cyclic: True}) or {initial: self.number(0, 15)}
        attrs |= self.some(0.4 * self.periods, **{f"{initial}_per_period": True})
        return attrs | self.some(0.3 * self.periods * tied, **{f"{cyclic}_per_period": True})

    def storage_unit(self, name):
        attrs, varying = (
            self.level("cyclic_state_of_charge", "state_of_charge_initial", "p_nom"),
            self.varying,
        )
        attrs |= self.some(0.4, max_hours=self.number(1, 4), inflow=varying(0, 20), spill_cost=1.0)
        attrs |= self.some(0.4, efficiency_store=varying(0.8, 1), p_min_pu=varying(-1, -0.6))
        attrs |= self.some(0.4, efficiency_dispatch=varying(0.8, 1), p_max_pu=varying(0.6, 1))
        if self.chance(0.25):
            attr = self.pick("p_set", "p_store_set", "p_dispatch_set", "state_of_charge_set")
            attrs |= {attr: self.sparse(0, 5) * (attr != "p_set"), "max_hours": 0.3}
        self.add(
            "StorageUnit", name, bus=self.pick(*self.buses), carrier="hydro", p_nom=60, **attrs
        )

    def store(self, name, bus):
        attrs = self.level("e_cyclic", "e_initial", "e_nom")
        limits = self.some(0.3, e_max_pu=self.varying(0.7, 1), e_min_pu=self.varying(-0.1, 0))
        set_point = self.pick({"e_set": self.sparse(0, 5)}, {"p_set": self.sparse(0, 0)})
        attrs |= set_point if self.chance(0.2) else limits
        self.add("Store", name, bus=bus, carrier="battery", e_nom=90, **attrs)

    def converter(self, component, tag):
        well = f"well{tag}"
        self.add("Bus", well, carrier="fuel")
        self.add("Generator", f"fuel{tag}", bus=well, carrier="fuel", p_nom=900, marginal_cost=4)
        self.add("Generator", f"flare{tag}", bus=well, carrier="spill", p_nom=900, sign=-1)
        attrs = self.operation() | {"bus0": well, "bus1": self.pick(*self.buses)}
        gain, port = ("efficiency", "") if component == "Link" else ("rate", "1")
        attrs |= {gain + port: self.varying(0.4, 0.9)} | self.some(0.3, length=50.0)
        if self.chance(0.25):
            attrs |= {"bus2": self.pick(*self.buses), f"{gain}2": self.varying(0.05, 0.2)}
        if component == "Process":
            attrs |= self.some(0.3, rate0=self.varying(-1.5, -1))
            port = self.pick("1", "1", "0")
        linear = not (attrs.get("committable") and "p_nom_extendable" in attrs)
        if self.chance(0.3):
            wraps = not self.divisible and self.chance(0.5)
            attrs |= {f"delay{port}": self.whole(1, 2), f"cyclic_delay{port}": wraps}
        elif linear and self.chance(0.4):
            self.store(f"cavern{tag}", well)
        prompt = linear and f"delay{port}" not in attrs
        self.add(component, f"turbine{tag}", carrier="link" if prompt else "slow", **attrs)

    def limits(self, islands):
        for kind, carrier, constant in (
            ("primary_energy", "co2_emissions", 900.0),
            ("operational_limit", "gas", 1500.0),
            ("tech_capacity_expansion_limit", "coal", 600.0),
            ("transmission_volume_expansion_limit", "AC", 3e4),
        ):
            if self.chance(0.15) and not self.scenarios:
                attrs = {"type": kind, "carrier_attribute": carrier, "constant": constant * islands}
                attrs |= self.some(0.5 * self.periods, investment_period=2030)
                attrs |= self.some(0.3 * kind.startswith("tech"), bus=self.buses[0])
                self.add("GlobalConstraint", kind, sense="<=", **attrs)

    def add_homes(self):
        """Give each island an aggregator with PV and a battery."""
        for k, buses in enumerate(self.islands):
            attrs = {
                "demand": self.varying(5, 40),
                "pv_p_nom": 50.0,
                "pv_p_max_pu": self.series(0, 1),
            }
            attrs |= {"battery_p_nom": 15.0, "battery_e_nom": 30.0, "efficiency_store": 0.95}
            attrs |= self.some(0.3, behaviour=self.pick("central", "greedy"), standing_loss=0.02)
            attrs |= self.some(
                0.3, export_p_nom=self.varying(0, 20), import_tariff=self.varying(1, 3)
            )
            attrs |= self.some(0.3, state_of_charge_initial=10.0) | self.life()
            self.add("ProsumerAggregator", f"homes {k}", bus=self.pick(*buses), **attrs)

    def add_many_homes(self):
        """Give each island several different aggregators, with every kind of rule and device."""
        for k, buses in enumerate(self.islands * 4):
            name, varying, number = f"home {k}", self.varying, self.number
            attrs = {"demand": varying(2, 10), "pv_p_nom": 15.0, "pv_p_max_pu": self.series(0, 1)}
            attrs |= {"battery_p_nom": number(2, 6), "battery_e_nom": number(4, 12)}
            attrs |= self.some(0.5, efficiency_store=0.95, standing_loss=0.02, export_p_nom=5.0)
            attrs |= self.some(0.3, import_tariff=varying(30, 90), export_tariff=number(0, 25))
            attrs |= self.some(0.2, state_of_charge_initial=3.0, battery_marginal_cost=0.3)
            spot = {"import_spot_factor": 1.0, "export_spot_factor": 1.0, "export_tariff": 0.0}
            rules = [{"behaviour": "central"}, {"behaviour": "greedy"}, {"import_slack_pu": 0.05}]
            rules += [{"demand_charge": 40.0}, {"battery_grid_charging": False}, {}, {}, {}]
            attrs |= self.pick(*rules, *([] if self.periods else [spot])) | self.life()
            self.add("ProsumerAggregator", name, bus=self.pick(*buses), **attrs)
            if self.chance(0.25):
                car = {"p_nom": 4.0, "e_nom": 10.0, "outflow": varying(0, 2)}
                self.add("ProsumerStore", f"car {k}", aggregator=name, **car)


def _add_all(n, component, assets):
    """Add assets in one call, as `n.add` is slow. Those with a piecewise cost come one by one."""
    curved = {k: v for k, v in assets.items() if isinstance(v.get("marginal_cost"), dict)}
    plain = {k: v for k, v in assets.items() if k not in curved}
    c, static = n.components[component], {}
    for attr in dict.fromkeys(attr for attrs in plain.values() for attr in attrs):
        ports = {"bus2": "", "efficiency2": 1.0, "rate2": 1.0, "region": ""}
        default = ports.get(attr, c.defaults["default"].get(attr, np.nan))
        values = [attrs.get(attr, default) for attrs in plain.values()]
        static[attr] = pd.Series([default if np.ndim(v) else v for v in values], list(plain))
    n.add(component, list(plain), **static)
    for attr in static:
        series = {name: attrs[attr] for name, attrs in plain.items() if np.ndim(attrs.get(attr))}
        if series:
            n.components[component].dynamic[attr] = pd.DataFrame(series, n.snapshots).rename_axis(
                columns="name"
            )
    for name, attrs in curved.items():
        n.add(component, name, **attrs)
