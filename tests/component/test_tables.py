"""Adding, removing, copying, merging, slicing and clustering."""

import pickle

import numpy as np
import pandas as pd
import pypsa
import pytest
from regional_networks import (
    AGG,
    SHAPE,
    assert_close,
    assert_same_aggregators,
    regions,
    series,
    solved,
)

import pypsa_prosumer as pro

BUSMAP = pd.Series({"NSW": "east", "QLD": "north", "VIC": "south", "SA": "south"})


def test_static_and_series_tables(n):
    assert n.prosumer_aggregators is n.c.prosumer_aggregators.static
    assert n.prosumer_aggregators_t is n.components[AGG].dynamic
    assert n.prosumer_aggregators.demand["hills"] == 20
    assert_close(n.prosumer_aggregators_t.demand["west"], 60 * SHAPE)
    assert f"{AGG}: 2" in repr(n)


def test_further_series_join_the_earlier_ones(n):
    n.add(AGG, ["b", "a"], bus="NSW", demand=np.outer(SHAPE, [2, 3]))
    n.add(AGG, "west", bus="NSW", demand=SHAPE)  # PyPSA skips a name that is in use
    assert_close(series(n).demand[["west", "b", "a"]].to_numpy(), np.outer(SHAPE, [60, 2, 3]))
    assert (series(n).demand.index.name, series(n).demand.columns.name) == ("snapshot", "name")


def test_new_components_api(dispatched):
    with pypsa.option_context("api.new_components_api", True):
        c = dispatched.prosumer_aggregators
        assert c is dispatched.c[AGG]
        c.add("farms", bus="QLD", demand=3)
        assert c.da.demand.sel(name="farms").sum() == 18
        assert c.ds.sizes["name"] == 3
        assert c.extendables.empty
        assert c.committables.empty
        with pytest.raises(AttributeError, match="static"):
            dispatched.prosumer_aggregators = c.static
        both = pypsa.NetworkCollection({"a": dispatched})
        assert len(both.prosumer_aggregators.static) == 3


def test_remove_and_rename(dispatched):
    dispatched.remove(AGG, "west")
    assert not any("west" in table for table in series(dispatched).values())
    dispatched.rename_component_names("Bus", SA="Adelaide")
    assert dispatched.c[AGG].static.bus.to_dict() == {"hills": "Adelaide"}


def test_copy_and_pickle_keep_everything_and_share_nothing(shared_dispatch):
    blank = regions()
    for n, copy in (
        (shared_dispatch, shared_dispatch.copy()),
        (blank, pickle.loads(pickle.dumps(blank))),
    ):
        assert copy.c[AGG].n is copy
        assert copy.c[AGG].static.equals(n.c[AGG].static)
        series(copy).demand.iloc[0] = -1
        assert series(n).demand.iloc[0, 0] == 48
    assert_same_aggregators(shared_dispatch, shared_dispatch.copy())


def test_fewer_snapshots_keep_inputs_and_results(dispatched, shared_dispatch):
    some = dispatched.snapshots[1:4]
    dispatched.set_snapshots(some)
    for attr, table in series(shared_dispatch).items():
        assert series(dispatched)[attr].equals(table.loc[some]), attr
    assert_same_aggregators(dispatched, shared_dispatch.copy(snapshots=some))
    assert_same_aggregators(dispatched, shared_dispatch.slice_network(snapshots=slice(1, 4)))


def test_slices_by_bus_merge_into_the_whole(shared_dispatch):
    east, south = shared_dispatch[["NSW", "VIC", "QLD"]], shared_dispatch["SA"]
    assert (list(east.c[AGG].names), list(south.c[AGG].names)) == (["west"], ["hills"])
    assert_same_aggregators(shared_dispatch, east.merge(south, components_to_skip=["Carrier"]))


def test_spatial_clustering_moves_each_aggregator_as_it_is(dispatched):
    dispatched.c.buses.static[["control", "sub_network"]] = ""
    clustered = dispatched.cluster.spatial.cluster_by_busmap(BUSMAP)
    dispatched.c[AGG].static["bus"] = ["east", "south"]
    assert_same_aggregators(dispatched, clustered)


def test_spatial_clustering_does_not_merge_meters(n):
    with pytest.raises(pro.InputError, match="cannot be merged.*aggregate_one_ports"):
        n.cluster.spatial.cluster_by_busmap(BUSMAP, aggregate_one_ports=[AGG])


def test_temporal_clustering_keeps_energy(n):
    hourly = n.cluster.temporal.resample("1h")
    assert_close(hourly.snapshot_weightings.stores, 1)
    assert_close(series(hourly).demand["west"], 60 * SHAPE.reshape(3, 2).mean(axis=1))
    assert_close(series(n.cluster.temporal.downsample(2)).demand["west"], 60 * SHAPE[::2])
    assert_close(pro.self_consumption(solved(hourly)).demand, [30 * SHAPE.sum(), 60])
