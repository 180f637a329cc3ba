"""Arrays from outside: containers, masks, large integers and data that float32 cannot hold."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import isopt
from isopt._core.arrays import as_arguments

X = np.random.default_rng(0).normal(size=4000)
U = np.random.default_rng(1).uniform(size=4000)


def test_tables_in_args_can_be_traced():
    frame = pd.DataFrame({"y": [1.0, 2.0], "n": pd.array([3, 4], "Int64"), "site": ["a", "b"]})
    dataset = xr.Dataset({"y": ("t", [1.0, 2.0])}, coords={"t": [5, 6]})
    table, other, series, size = as_arguments((frame, dataset, frame["y"], 3))
    assert list(table["site"]) == ["a", "b"] and size == 3 and type(size) is int

    @jax.jit
    def total(table, other, series):
        return table["y"] + table.n + table.to_numpy().sum(1) + other.y * other["t"] + series

    np.testing.assert_allclose(total(table[["y", "n"]], other, series), [14, 26])


def test_a_table_warns_only_of_the_columns_that_are_read():
    (table,) = as_arguments((pd.DataFrame({"y": X, "date": 2459000.6 + 0.01 * X}),))
    jax.jit(lambda table: table["y"])(table)
    with pytest.warns(isopt.ReliabilityWarning, match=r"args\[0\]\['date'\]"):
        jax.jit(lambda table: table.values)(table)


def test_integers_in_args_stay_integers_unless_they_would_wrap():
    small, large = as_arguments((np.arange(3), np.array([0, 3_000_000_000])))
    assert small.dtype == np.int32 and large[1] == 3e9


def test_a_mask_in_args_is_refused():
    with pytest.raises(ValueError, match=r"args\[0\]\['y'\] is a masked array"):
        as_arguments(({"y": np.ma.masked_less(X, 0)},))


@pytest.mark.parametrize(
    "data",
    [
        2459000.6 + 0.01 * X,
        2459000 + 1000 * U[:40],
        np.full(5, 2459000.6),
        np.column_stack([2459000.6 + 0.01 * X, X]),
        np.stack([2459000.6 + 0.01 * X, X]),
        np.append(1 + 1e-9 * X, np.nan),
        3_000_000_000 + np.arange(100),
        1_700_000_000 + np.arange(3600),
        1e40 * X,
        1e-50 * X,
    ],
)
def test_data_that_float32_cannot_hold_are_announced(data):
    with pytest.warns(isopt.ReliabilityWarning, match="float64"):
        as_arguments((data,))
    with jax.enable_x64(True):
        as_arguments((data,))


@pytest.mark.parametrize(
    "data",
    [
        np.sort(X),
        1e9 + 1e6 * X,
        101325 + 5 * X,
        5e5 * np.exp(X),
        2020 + np.arange(365) / 365,
        np.diff(np.linspace(0, 1000, 10_000)),
        np.column_stack([np.ones(4000), np.full(4000, 0.1), X]),
        np.exp(-100 * X**2),
        1_700_000_000 + 86_400 * np.arange(365),
        np.arange(100),
        np.float64(6.02214076e23),
        np.full(3, np.nan),
        np.zeros((0, 3)),
    ],
)
def test_ordinary_data_raise_no_alarm(data):
    as_arguments((data,))
